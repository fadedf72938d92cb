"""Telling results apart in the Compare panel, and choosing among them."""

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest

from napari_kreg.plugin.layers import screen
from napari_kreg.plugin.layers.display import details_of, role_of


@pytest.fixture
def cells(viewer, scene):
    return viewer.add_image(
        scene + np.random.default_rng(0).normal(0, 30, scene.shape), name="cells"
    )


@pytest.fixture
def strengths(cells, open_panel, run):
    """The Denoise panel, and its results at three strengths."""
    panel, results = open_panel("Denoise"), []
    for panel.strength.value in (1, 0.8, 2):
        results.append(run(panel))
    return panel, results


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(condition, timeout=60_000)


def names(layers):
    return [layer.name.removeprefix("cells denoised") for layer in layers]


def test_names_tiles_and_rows_say_what_differs(viewer, scene, strengths, open_panel, press, until):
    denoise, results = strengths
    assert names(results) == ["", ", strength 0.8", ", strength 2"]
    denoise.strength.value = 1.5
    press(denoise, denoise.rerun)
    assert names(results) == ["", ", strength 0.8", ", strength 1.5"]

    truth = viewer.add_image(scene, name="truth")
    panel = open_panel("Compare")
    panel.layers.value = results
    press(panel)
    captions = [", strength 1", ", strength 0.8", ", strength 1.5"]
    assert names(row.run for row in reversed(panel.table.rows)) == captions
    panel.view.value = "grid"
    until(lambda: names(results) == captions)
    panel.view.value = "usual"
    until(lambda: results[0].name == "cells denoised")

    viewer.layers.remove(results[1])
    assert names(row.run for row in reversed(panel.table.rows)) == captions[::2]
    denoise.image.value = viewer.layers["cells"]
    press(denoise, denoise.rerun)
    assert names(row.run for row in panel.table.rows) == captions[:1]
    viewer.layers.remove(truth)
    assert panel.table.rows == [] and not panel.export.visible


@pytest.mark.parametrize("view", ["grid", "flicker", "curtain"])
def test_a_view_links_the_look_of_a_and_b(viewer, scene, open_panel, until, view):
    layers = [viewer.add_image(scene + n, contrast_limits=(n, 900)) for n in range(3)]
    panel = open_panel("Compare")
    panel.a.value, panel.b.value = a, b = layers[:2]
    panel.view.value = view
    until(lambda: b.contrast_limits == [0, 900])
    assert layers[2].visible == (view == "grid")
    b.contrast_limits, b.gamma, b.colormap = (200, 700), 0.5, "magma"
    for layer in (a, viewer.layers[-1] if view == "curtain" else a):
        assert (layer.contrast_limits, layer.gamma) == ([200, 700], 0.5)
        assert layer.colormap.name == "magma"
    panel.linked.value = False
    until(lambda: b.contrast_limits == [1, 900])
    b.gamma = 2
    assert (a.gamma, a.colormap.name) == (1, "gray")


def test_judging_stays_in_the_view_and_one_layer_follows_a(
    viewer, cells, strengths, open_panel, press, until
):
    _, results = strengths
    panel = open_panel("Compare")
    panel.view.value = "grid"
    residual = press(panel)[0]
    assert panel.view.value == "grid" and screen.grid(viewer).enabled
    panel.a.value = results[1]
    until(lambda: residual.name == "cells denoised, strength 0.8 residual")
    as_residual = residual.data

    panel.b.value = cells
    press(panel, panel.differences)
    assert len(viewer.layers) == 5 and role_of(residual) == "difference"
    np.testing.assert_allclose(residual.data, results[1].data - cells.data, atol=1e-3)
    assert np.corrcoef(as_residual.ravel(), residual.data.ravel())[0, 1] > 0.9
    blue, clear, red = residual.colormap.map([0, 0.5, 1])
    assert (blue[2], clear[3], red[0]) == (1, 0, 1)

    viewer.layers.remove(results[0])
    assert len(panel.verdicts.findings) == 2
    panel.view.value = "usual"
    until(lambda: not screen.grid(viewer).enabled)
    assert results[1].visible and not results[2].visible


def test_a_sweep_tries_the_visible_area_and_the_winner_sets_the_panel(
    viewer, scene, open_panel, run, press
):
    wide = np.tile(scene, (1, 4))
    source = viewer.add_image(np.random.default_rng(0).normal(wide, 30), name="cells")
    denoise = open_panel("Denoise")
    result = run(denoise)
    panel = open_panel("Compare")
    assert panel.parameter.choices[:2] == ("strength", "quality")
    panel.values.value = "0, 1"
    assert press(panel, panel.sweep) == [] and "Strength" in panel.status.value

    camera = screen.camera(viewer)
    camera.center, camera.zoom = (24, 150), screen.box_size(viewer)[1] / 30
    panel.values.value = "0.6, 1.5"
    weak, strong = press(panel, panel.sweep)
    assert names([weak, strong]) == [", strength 0.6", ", strength 1.5"]
    assert weak.data.shape[1] < 100 and 100 < weak.translate[1] < 135
    assert details_of(weak)["settings"]["recipe"]["strength"] == 0.6
    assert panel.view.value == "grid" and panel.result.value is result

    panel.a.value = weak
    press(panel, panel.keep)
    assert denoise.strength.value == pytest.approx(0.6) and denoise.image.value is source
    assert list(viewer.layers) == [source, result] and not screen.grid(viewer).enabled


def test_a_masks_growth_is_swept_on_the_region(viewer, scene, open_panel, run, press):
    viewer.add_image(np.tile(scene, (3, 3)), name="cells")
    marks = np.zeros((144, 168), np.uint8)
    marks[60:64, 70:76] = 1
    viewer.add_labels(marks, name="mask")
    inpaint = open_panel("Inpaint")
    run(inpaint)
    viewer.window.remove_dock_widget(inpaint.native)
    panel = open_panel("Compare")
    assert panel.parameter.choices[:2] == ("quality", "mask_grow")
    panel.parameter.value, panel.area.value = "mask_grow", "region"
    trials = press(panel, panel.sweep)
    assert [layer.data.shape for layer in trials] == [(52, 54)] * 3
    panel.a.value = trials[1]
    assert trials[1].name == "cells inpainted, mask grown by 2"
    press(panel, panel.keep)
    assert open_panel("Inpaint").recipe().mask_grow == 2


def test_the_step_at_a_sweeps_slider_can_be_kept(viewer, cells, open_panel, run, press):
    denoise = open_panel("Denoise")
    run(denoise)
    panel = open_panel("Compare")
    panel.rhos.value = "0.25, 4"
    (panel.a.value,) = press(panel, panel.sweep)
    viewer.dims.set_current_step(0, 1)
    press(panel, panel.keep)
    assert denoise.recipe().rho == 4


@pytest.mark.parametrize("button", ["run", "differences"])
def test_the_list_leads_to_each_place_in_its_plane(viewer, open_panel, press, until, button):
    ground, spots = np.full((5, 96, 120), 100.0), np.zeros((5, 96, 120))
    spots[3, 19:22, 89:92], spots[1, 69:72, 29:32] = 200, 100
    placed = {"scale": (2, 0.1, 0.1), "translate": (0, 5, 7), "units": ("um",) * 3}
    viewer.add_image(np.random.default_rng(0).normal(ground + spots, 5), name="raw", **placed)
    viewer.add_image(ground, name="other", **placed)
    panel, camera = open_panel("Compare"), screen.camera(viewer)
    press(panel, getattr(panel, button))
    zoom, items = camera.zoom, panel.places.items

    def centre():
        return pytest.approx((viewer.dims.point[0], *camera.center[-2:]))

    assert items.item(0).text().startswith("1. Lost" if button == "run" else "1. A is darker")
    panel.places.next.native.click()
    assert centre() == (6, 7, 16) and camera.zoom > 1.2 * zoom
    second = items.visualItemRect(items.item(1)).center()
    QTest.mouseClick(items.viewport(), Qt.MouseButton.LeftButton, pos=second)
    assert centre() == (2, 12, 10)
    panel.view.value = "curtain"
    until(lambda: panel.curtain.visible)
    panel.places.previous.native.click()
    assert centre() == (6, 7, 16)
    assert panel.curtain.value / panel.curtain.max == pytest.approx(90 / 120, abs=0.02)


def test_a_colour_fill_is_judged_once_and_stays_in_sight(viewer, scene, open_panel, run, press):
    colour = np.random.default_rng(0).normal(np.dstack([scene / 5] * 3) + 20, 3).astype(np.uint8)
    viewer.add_image(colour, name="slide", rgb=True)
    marks = np.zeros(scene.shape, np.uint8)
    marks[20:23], marks[:, 30:33] = 1, 1  # holes that span the frame
    viewer.add_labels(marks, name="mask")
    run(open_panel("Inpaint"))
    panel = open_panel("Compare")
    (rival,) = press(panel, panel.baselines)
    assert np.abs(rival.data - colour.astype(float)).mean() < 2
    before = viewer.screenshot(flash=False)
    press(panel)
    assert panel.verdicts.value.count("missing or filled") == 1
    np.testing.assert_allclose(viewer.screenshot(flash=False).mean(), before.mean(), rtol=0.02)


@pytest.mark.parametrize("from_file", [True, False])
def test_no_channel_is_the_reference_for_another(viewer, scene, stack_file, open_panel, from_file):
    if from_file:
        viewer.open(stack_file, plugin="napari-kreg")
    else:
        viewer.add_image(np.stack([scene, scene[::-1]]), channel_axis=0, name=["DAPI", "long pass"])
    panel = open_panel("Compare")
    assert len(viewer.layers) == 2 and (panel.reference.value, panel.layers.value) == (None, [])
