import csv

import dask.array as da
import numpy as np
import pytest
from napari.components import ViewerModel

from napari_kreg.plugin.layers import screen
from napari_kreg.plugin.layers.comparison import maps
from napari_kreg.plugin.layers.comparison.pairs import Pair, runs_of, score
from napari_kreg.plugin.layers.comparison.reports import write_scores
from napari_kreg.plugin.layers.comparison.reruns import baseline_layers, sweep_layers
from napari_kreg.plugin.layers.comparison.views import Curtain, Flicker, SideBySide
from napari_kreg.plugin.layers.display import tagged
from napari_kreg.plugin.layers.geometry import Placement, with_first_axis, world_matrix
from napari_kreg.plugin.layers.origins import what_differs
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.selection import THIS_PLANE, Selection
from napari_kreg.recipe import GaussianPSF, Recipe

IMAGE = np.random.default_rng(0).integers(10, 200, (24, 32), dtype=np.uint8)


def quiet(_):
    pass


@pytest.fixture
def model():
    return ViewerModel()


def scored(model, reference, layer):
    return score([(Pair(layer, reference, model), runs_of(layer))], None, None)


@pytest.mark.parametrize(
    ("task", "own", "other", "words"),
    [
        ("denoise", {}, {}, ""),
        ("denoise", {}, {"strength": 2, "quality": "fast"}, "quality balanced, strength 1"),
        ("denoise", {}, {"rho": 0.5}, "default ρ"),
        ("inpaint", {"grain": True}, {}, "natural"),
        ("inpaint", {"mask_grow": 2}, {"keep_known": False}, "mask grown by 2, only filled"),
        ("deblur", {"psf": GaussianPSF(width=2)}, {"psf": GaussianPSF(width=1)}, "PSF width 2"),
        ("deblur", {"psf": GaussianPSF(width=2)}, {"psf": IMAGE}, "PSF kind gaussian"),
        ("deblur", {"psf": IMAGE}, {"psf": IMAGE[::-1]}, "its own PSF"),
    ],
)
def test_what_differs_is_said_and_nothing_else(task, own, other, words):
    said = what_differs(Recipe(task=task, **own), [Recipe(task=task, **other)])
    assert set(said.split(", ")) == set(words.split(", "))


def test_a_step_that_a_sibling_lacks_is_named():
    short, long = (
        Recipe(steps=[{"task": "destripe"}, *more]) for more in ([], [{"task": "denoise"}])
    )
    assert (what_differs(short, [long]), what_differs(long, [short])) == (
        "no denoise",
        "with denoise",
    )


def test_a_crop_is_matched_through_a_rotated_world(model):
    reference = model.add_image(IMAGE, scale=(2, 3), rotate=30, translate=(5, 7))
    placed = Placement.of(reference).shifted((4, 6)).keywords()
    crop = model.add_image(IMAGE[4:20, 6:30] - 2, **placed)
    pair = Pair(crop, reference, model)
    assert pair.is_partial
    assert scored(model, reference, crop)[0].metrics.whole.rmse == 2
    maps.show(pair.map(), model)
    difference = maps.map_in(model)
    np.testing.assert_array_equal(difference.data, np.full((16, 24), -2))
    np.testing.assert_allclose(world_matrix(difference), world_matrix(crop), atol=1e-9)
    assert difference.contrast_limits == [-2, 2]


def test_a_plane_is_compared_with_the_one_on_the_sliders(model):
    stack = model.add_image(da.from_array(np.stack([IMAGE, IMAGE + 1, IMAGE + 5])))
    plane = model.add_image(IMAGE)
    model.dims.set_point(0, 2)
    assert scored(model, stack, plane)[0].metrics.whole.rmse == 5
    assert isinstance(Pair(plane, stack, model).difference(), da.Array)


def test_multiscale_and_opacity_do_not_disturb_the_scores(model):
    colour = np.dstack([IMAGE] * 3)
    reference = model.add_image([colour, colour[::2, ::2]], rgb=True)
    layer = model.add_image(np.dstack([colour + 3, IMAGE]), rgb=True)
    assert scored(model, reference, layer)[0].metrics.whole.rmse == 3


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (IMAGE[:12], {}, r"has shape \(12, 32\)"),
        (IMAGE[::2, ::2], {"scale": (2, 2)}, "covers 2 × 2 pixels"),
        (IMAGE, {"translate": (0.5, 0)}, "shifted by 0.5 of a pixel"),
        (IMAGE, {"translate": (3, 0)}, "sticks out"),
        (IMAGE, {"rotate": 90}, "turned or flipped"),
        (np.dstack([IMAGE] * 3), {"rgb": True}, "in colour"),
        (np.stack([IMAGE] * 2), {}, "has 3 axes"),
    ],
)
def test_layers_that_do_not_line_up_are_explained(model, data, options, message):
    reference, layer = model.add_image(IMAGE), model.add_image(data, **options)
    with pytest.raises(ValueError, match=message):
        Pair(layer, reference, model)


def test_a_sweep_lies_on_its_source_whatever_the_transform(model):
    affine = [[1, 0.2, 3], [0, 2, 1], [0, 0, 1]]
    source = model.add_image(IMAGE, scale=(2, 3), rotate=20, shear=[0.3], affine=affine, units="um")
    steps = [{"label": "a"}, {"label": "b"}]
    stack = model.add_image(
        np.stack([IMAGE, IMAGE + 4]),
        metadata=tagged("sweep", steps=steps),
        **with_first_axis(Placement.of(source), "kernel").keywords(),
    )
    assert [row.metrics.whole.rmse for row in scored(model, source, stack)] == [0, 4]


def test_the_csv_has_full_figures_and_no_formulas(model, tmp_path):
    reference = model.add_image(IMAGE, name="@truth")
    settings = {"seconds": 1.5, "rho": 0.25, "kernel": "nlm"}
    metadata = tagged("result", settings=settings, converged=False)
    layer = model.add_image(IMAGE + 1000.0, name='=SUM(1,"é")', metadata=metadata)
    write_scores(scored(model, reference, layer), tmp_path / "scores.csv")
    with open(tmp_path / "scores.csv", encoding="utf-8-sig", newline="") as file:
        (row,) = csv.DictReader(file)
    assert (row["layer"], row["reference"]) == ('\'=SUM(1,"é")', "'@truth")
    assert float(row["psnr_db"]) == pytest.approx(20 * np.log10(np.ptp(IMAGE) / 1000))
    assert (row["seconds"], row["rho"], row["converged"]) == ("1.5", "0.25", "False")
    assert row["region_rmse"] == ""


@pytest.mark.parametrize("start", [SideBySide, Flicker, lambda *both: Curtain(*both, quiet)])
def test_a_view_leaves_the_viewer_as_it_found_it(model, start):
    first, other, second = (model.add_image(IMAGE, visible=shown) for shown in (False, True, True))

    def state():
        layers = [(layer, layer.visible, layer.name_overlay.visible) for layer in model.layers]
        return layers, screen.grid(model).enabled, list(model.mouse_drag_callbacks)

    before = state()
    view = start(model, [first, second])
    assert not other.visible
    view.end()
    assert state() == before


def test_the_curtain_crops_along_the_axis_that_runs_across_the_screen(model):
    layers = [model.add_image([IMAGE, IMAGE[::2, ::2]]), model.add_image(IMAGE)]
    model.dims.order = (1, 0)
    curtain = Curtain(model, layers, lambda _: None)
    curtain.move(0.25)
    np.testing.assert_array_equal(curtain.crop.data[0], IMAGE[:6])
    curtain.move(0)
    assert curtain.crop.data[0].shape == (1, 32)


def test_channels_in_separate_layers_are_redone_on_the_chosen_plane(model):
    stack = np.stack([IMAGE, IMAGE // 2]).astype(np.float32)
    stack[1, 10] = np.nan
    red, green = model.add_image(stack, name="red"), model.add_image(10 * stack, name="green")
    model.dims.set_point(0, 1)
    selection = Selection.of(red, model, THIS_PLANE, other_channels=[green])
    job = Restoration(selection, Recipe(task="inpaint", quality="fast", **selection.axes()))
    makers = baseline_layers(job) + sweep_layers(job, "rho", [0.01, 0.1, 1])
    layers = [model.add_layer(make()) for make in makers]
    assert [layer.data.shape[:-2] for layer in layers] == [(1,), (1,), (3, 1), (3, 1)]
    for layer, source in zip(layers, [red, green] * 2, strict=True):
        assert np.isfinite(layer.data).all()
        assert {row.metrics.whole.rmse for row in scored(model, source, layer)} == {0}
