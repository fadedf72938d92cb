import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import files
from napari_kreg.files import streams
from napari_kreg.files.ome import ngff
from napari_kreg.plugin.layers import masks, results
from napari_kreg.plugin.layers.reader import read_layers
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.recipe import Recipe

SPECK = np.s_[101:109, 60:66]


@pytest.fixture(autouse=True)
def small_files_are_large(monkeypatch):
    monkeypatch.setattr(streams, "LAZY_ABOVE_BYTES", 30_000)
    monkeypatch.setattr(ngff, "_COARSEST_LEVEL", 64)
    monkeypatch.setattr(masks, "_LONGEST_SIDE", 128)


@pytest.fixture
def clean():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, 203, 251)), (0, 8, 8))
    return (150 + 15 * field / field.std()).astype(np.uint8)


@pytest.fixture(params=["colour.ome.tif", "channels.ome.tif", "channels.ome.zarr"])
def slide(request, tmp_path, clean):
    path, pixels = tmp_path / request.param, clean.copy()
    pixels[:, *SPECK] = 0
    if path.suffix == ".zarr":
        axes = (files.Axis("C"), *(files.Axis(name, 0.5, "micrometer") for name in "YX"))
        files.write_image(files.ImageFile(pixels, axes), path)
        return path
    is_colour = path.name.startswith("colour")
    layout = {"tile": (64, 64), "photometric": "rgb" if is_colour else "minisblack"}
    sizes = {"axes": "YXS" if is_colour else "CYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    with tifffile.TiffWriter(path) as tif:
        for step, more in ((1, {"subifds": 2, "metadata": sizes}), (2, {}), (4, {})):
            level = np.moveaxis(pixels[:, ::step, ::step], 0, -1 * is_colour)
            tif.write(level, subfiletype=int(step > 1), **layout, **more)
    return path


def opened(path):
    viewer = ViewerModel()
    return viewer, [viewer.add_image(data, **keywords) for data, keywords, _ in read_layers(path)]


def test_a_pyramid_opens_as_multiscale_layers(slide, clean):
    _, layers = opened(slide)
    assert len(layers) == (1 if layers[0].rgb else 3)
    for layer in layers:
        assert layer.multiscale and len(layer.data) == 3 and tuple(layer.scale) == (0.5, 0.5)
        assert np.asarray(layer.data[2][26, 15]).max() == 0
    assert np.array_equal(np.ravel([layer.data[0][7, 9] for layer in layers]), clean[:, 7, 9])


def test_a_pyramid_with_a_lost_level_still_opens(tmp_path, clean):
    path = tmp_path / "slide.ome.zarr"
    kreg.write(path, clean[0])
    (path / "1" / ".zarray").unlink()
    with pytest.warns(UserWarning, match="Only the full resolution"):
        (layer,) = opened(path)[1]
    assert np.array_equal(np.asarray(layer.data), clean[0])


def test_a_repair_replaces_only_the_marks_in_every_level(slide, clean):
    viewer, layers = opened(slide)
    mask = masks.empty_mask_layer(layers[0])
    assert mask.data.shape == (102, 126)
    mask.data[50:55, 30:33] = 1
    selection = Selection.of(layers[0], viewer, other_channels=layers[1:])
    recipe = Recipe(task="inpaint", quality="fast", **selection.axes())
    marks = masks.LayerMask.of(mask, layers[0], viewer)
    assert marks.render()[SPECK].all() and marks.render().sum() == 60
    made = [make() for make in results.restore(Restoration(selection, recipe, marks), ()).makers]
    for source, result in zip(layers, made, strict=True):
        assert result.multiscale and result.data.shapes == source.data.shapes
        for number, pair in enumerate(zip(source.data, result.data, strict=True)):
            before, after = map(np.asarray, pair)
            assert after.dtype == np.uint8 and after.min() > 80
            changed = np.argwhere(before != after)[:, :2] * 2**number
            assert (abs(changed - (104, 62)) <= 6 + 2 * 2**number).all()
    finest = np.array([layer.data[0] for layer in made], float)
    finest = np.moveaxis(finest[0], -1, 0) if made[0].rgb else finest
    assert abs(finest - clean).max() < 10
