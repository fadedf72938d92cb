import subprocess
import sys

import dask.array as da
import numpy as np
import pytest

from napari_kreg.files import ImageFile, atomic, read_image, write_image
from napari_kreg.image import Axis

NAMES = ["a.tif", "a.ome.zarr", "a.png", "a.npy"]


def image_of(data):
    return ImageFile(data, (Axis("Y"), Axis("X")))


def filled(value):
    return image_of(np.full((8, 8), value, np.uint8))


@pytest.mark.parametrize("name", NAMES)
def test_an_existing_file_is_replaced_only_on_request(tmp_path, name):
    write_image(filled(1), tmp_path / name)
    with pytest.raises(FileExistsError, match="give overwrite=True"):
        write_image(filled(2), tmp_path / name)
    assert read_image(tmp_path / name).data.max() == 1
    write_image(filled(2), tmp_path / name, overwrite=True)
    assert read_image(tmp_path / name).data.min() == 2


@pytest.mark.parametrize("name", NAMES)
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path, name):
    write_image(filled(1), tmp_path / name)
    before = sorted(tmp_path.iterdir())

    def interrupt(fraction):
        if fraction >= 0.5:
            raise KeyboardInterrupt

    lazy = image_of(da.full((8, 8), 2, dtype=np.uint8, chunks=4))
    with pytest.raises(KeyboardInterrupt):
        write_image(lazy, tmp_path / name, overwrite=True, report=interrupt)
    assert sorted(tmp_path.iterdir()) == before
    assert read_image(tmp_path / name).data.max() == 1


def test_what_a_killed_run_left_is_cleared(tmp_path):
    script = (
        "import os, pathlib, sys; from napari_kreg.files import atomic\n"
        "with atomic.staged(pathlib.Path(sys.argv[1]), overwrite=False) as draft:\n"
        "    draft.write_text('half'); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.tif"], check=True)
    assert [path.name[0] for path in tmp_path.iterdir()] == ["."]
    write_image(filled(1), tmp_path / "a.tif")
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_a_folder_that_is_no_zarr_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "thesis.txt").write_text("precious")
    with pytest.raises(IsADirectoryError):
        write_image(filled(1), tmp_path / "a.zarr", overwrite=True)
    assert (tmp_path / "a.zarr" / "thesis.txt").exists()


def test_an_output_larger_than_the_disk_is_refused(tmp_path):
    with pytest.raises(OSError, match="GB are free"):
        atomic.require_space(tmp_path / "a.tif", 10**18)


def test_a_draft_lies_in_a_folder_with_the_usual_permissions(tmp_path):
    (tmp_path / "usual").mkdir()
    with atomic.staged(tmp_path / "a.txt", overwrite=False) as draft:
        draft.touch()
        assert draft.parent.stat().st_mode == (tmp_path / "usual").stat().st_mode
