"""Other formats, through the real plug-in bioio-dv."""

import sys

import numpy as np
import pytest
from test_vendor_files import VOLUME, priism_bytes

import napari_kreg as kreg
from napari_kreg import files
from napari_kreg.cli import main
from napari_kreg.files import streams


@pytest.fixture
def path(tmp_path):
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw" / "cell.DV").write_bytes(priism_bytes(VOLUME))
    return tmp_path / "raw" / "cell.DV"


@pytest.mark.parametrize("lazy", [False, True])
def test_axes_and_pixel_sizes_are_kept(path, monkeypatch, lazy):
    monkeypatch.setattr(streams, "LAZY_ABOVE_BYTES", 0 if lazy else 10**6)
    image = kreg.read(path)
    assert (image.dims, bool(image.chunks)) == (tuple("CZYX"), lazy)
    np.testing.assert_array_equal(image, VOLUME.reshape(2, 3, 8, 10))
    np.testing.assert_array_equal(image[1, 2, 3:], VOLUME[5, 3:])
    assert (float(image["X"][1]), float(image["Z"][1])) == (0.08, 0.25)


def test_channel_names_are_kept(path):
    content = bytearray(priism_bytes(VOLUME))
    extended = np.zeros((6, 40), "<f4")
    extended[:3, 18:20], extended[3:, 18:20] = (488, 528), (561, 617)
    content[92:96], content[128:132] = np.int32(960).tobytes(), np.int16([8, 32]).tobytes()
    path.write_bytes(content[:1024] + extended.tobytes() + content[1024:])
    assert files.read_image(path).channel_names == ("488/528", "561/617")


def test_a_folder_of_them_becomes_ome_tiff(path, tmp_path):
    np.save(tmp_path / "hole.npy", np.eye(8, 10))
    words = ["inpaint", path.parent, "--mask", tmp_path / "hole.npy", "-o", tmp_path / "out"]
    assert main([*map(str, words), "--quality", "fast"]) == 0
    saved = files.read_image(tmp_path / "out" / "cell.ome.tif")
    assert (saved.names, saved.axis("X").micrometers) == ("CZYX", 0.08)


def test_a_damaged_file_is_one_sentence(path):
    path.write_bytes(path.read_bytes()[:1100])
    with pytest.raises(ValueError, match="truncated, damaged"):
        files.read_image(path)


def test_the_refusal_names_the_package(path, monkeypatch):
    from napari_kreg.plugin.layers.reader import get_reader

    for name, package in [("a.oir", "bioio-bioformats"), ("a.sldy", "bioio-sldy")]:
        path.with_name(name).touch()
        with pytest.raises(ValueError, match=f"pip install bioio {package}$"):
            get_reader(str(path.with_name(name)))(path.with_name(name))
    assert files.images_in(path.parent) == [path]
    monkeypatch.setitem(sys.modules, "bioio", None)
    with pytest.raises(ValueError, match=r"pip install bioio bioio-dv$"):
        files.read_image(path)
