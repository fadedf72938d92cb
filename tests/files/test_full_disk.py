"""An output that does not fit is one sentence, and leaves nothing behind."""

import errno
import gc
import os
import sys

import dask.array as da
import numpy as np
import pytest

from napari_kreg.files import ImageFile, atomic, read_image, write_image
from napari_kreg.files.formats import OUTPUT_FORMATS
from napari_kreg.image import Axis

PIXELS = np.random.default_rng(0).integers(0, 2**16, (600, 600), dtype=np.uint16)
AXES = (Axis("Y"), Axis("X"))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("suffix", OUTPUT_FORMATS)
def test_a_limit_on_the_size_of_files(tmp_path, caplog, monkeypatch, suffix):
    import resource

    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # which the limit would cut short
    limits, target = resource.getrlimit(resource.RLIMIT_FSIZE), tmp_path / f"a.{suffix}"
    for data in (PIXELS, da.from_array(PIXELS, 200)):
        for compressed, most in ((False, 100), (False, 10_000), (True, 10_000)):
            with pytest.raises(OSError, match=f"a.{suffix} cannot be written.*disk"):
                resource.setrlimit(resource.RLIMIT_FSIZE, (most, limits[1]))
                try:
                    write_image(ImageFile(data, AXES, compressed=compressed), target)
                finally:
                    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            assert list(tmp_path.iterdir()) == []
    gc.collect()
    assert caplog.text == ""
    write_image(ImageFile(PIXELS, AXES), target)
    np.testing.assert_array_equal(read_image(target).data, PIXELS)


@pytest.mark.parametrize("suffix", ["tif", "npy", "mrc", "fits"])
def test_space_is_claimed_before_a_file_is_mapped(tmp_path, monkeypatch, suffix):
    def refuse(*_):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    with pytest.raises(OSError, match="quota"):
        write_image(ImageFile(da.from_array(PIXELS), AXES), tmp_path / f"a.{suffix}")


def test_other_failures_keep_their_own_words(tmp_path):
    for number, words in ((errno.ENOSPC, "a.json cannot be written"), (errno.EIO, "own words")):
        with (
            pytest.raises(OSError, match=words),
            atomic.staged(tmp_path / "a.json", overwrite=False),
        ):
            raise OSError(number, "own words")
