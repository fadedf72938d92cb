import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_kreg.files import read_mask

HOLE = np.zeros((12, 14), bool)
HOLE[3:6, 4:11] = True


def colored(stroke, backdrop):
    return Image.fromarray(np.where(HOLE[..., None], stroke, backdrop).astype(np.uint8))


def paletted(*colors, indices=HOLE):
    picture = Image.fromarray(indices.astype(np.uint8)).convert("P")
    picture.putpalette([value for color in colors for value in color])
    return picture


PICTURES = {
    "0 and 1": Image.fromarray(HOLE.astype(np.uint8)),
    "0 and 255": Image.fromarray(HOLE * np.uint8(255)),
    "16 bits": Image.fromarray(HOLE * np.uint16(256)),
    "1 bit": Image.fromarray(HOLE),
    "palette": paletted((0, 0, 0), (128, 0, 0)),
    "palette with white first": paletted((255, 255, 255), (0, 0, 0), indices=~HOLE),
    "palette without black": paletted((68, 1, 84), (253, 231, 37)),
    "white on black": colored((255, 255, 255), (0, 0, 0)),
    "blue on black": colored((0, 0, 255), (0, 0, 0)),
    "opaque RGBA": colored((255, 255, 255, 255), (0, 0, 0, 255)),
    "red on transparent": colored((255, 0, 0, 128), (0, 0, 0, 0)),
    "black on transparent": colored((0, 0, 0, 255), (255, 255, 255, 0)),
    "grey with alpha": colored((255, 255), (0, 255)),
}


# A TIFF's palette is a lookup table for display: as in ImageJ, its stored numbers count.
@pytest.mark.parametrize(
    ("kind", "suffix"),
    [(k, ".PNG") for k in PICTURES] + [(k, ".tif") for k in PICTURES if "white first" not in k],
)
def test_masks_as_drawing_programs_save_them(tmp_path, kind, suffix):
    PICTURES[kind].save(tmp_path / f"mask{suffix}")
    np.testing.assert_array_equal(read_mask(tmp_path / f"mask{suffix}").data != 0, HOLE)


def test_a_transparent_sheet_is_an_empty_mask(tmp_path):
    Image.new("RGBA", (5, 4), (255, 255, 255, 0)).save(tmp_path / "mask.png")
    assert not read_mask(tmp_path / "mask.png").data.any()


def test_label_numbers_are_kept(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", (HOLE * 70000).astype(np.int32)[None, :, :, None])
    np.testing.assert_array_equal(read_mask(tmp_path / "a.tif", labels=True).data, HOLE * 70000)
    paletted((0, 0, 0), (9, 9, 9), (0, 128, 0), indices=HOLE * 2).save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_mask(tmp_path / "a.png", labels=True).data, HOLE * 2)


def test_colours_are_no_label_numbers(tmp_path):
    PICTURES["blue on black"].save(tmp_path / "a.png")
    with pytest.raises(ValueError, match="colours, not label numbers"):
        read_mask(tmp_path / "a.png", labels=True)
