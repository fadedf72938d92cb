import json

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QLineEdit

import napari_kreg as kreg


@pytest.fixture
def panel(viewer, open_panel, scene, hole):
    viewer.add_image(np.where(hole, 0, scene), name="cells")
    viewer.add_labels(hole.copy(), name="damage")
    return open_panel("Inpaint")


def test_run_gives_the_pixels_of_the_python_function(viewer, panel, run, scene, hole):
    damaged = viewer.layers["cells"].data.copy()
    result = run(panel)
    assert result.name == "cells inpainted"
    assert np.array_equal(result.data, kreg.inpaint(damaged, hole, quality="fast").image)
    assert np.abs(result.data - scene).max() < 100
    assert np.array_equal(viewer.layers["cells"].data, damaged)
    assert "Filled 120 pixels" in panel.status.value
    assert panel.image.value.name == "cells"


def test_the_result_lies_on_its_source_and_looks_like_it(viewer, open_panel, run, scene, hole):
    placement = {
        "scale": (2, 3),
        "translate": (5, -7),
        "rotate": 20,
        "shear": [0.1],
        "affine": [[1, 0, 4], [0, 2, 0], [0, 0, 1]],
        "units": ("um", "um"),
        "axis_labels": ("y", "x"),
    }
    look = {"colormap": "green", "contrast_limits": [200, 700], "gamma": 0.8, "opacity": 0.9}
    source = viewer.add_image(scene, blending="additive", **placement, **look)
    viewer.add_labels(hole, **placement)
    result = run(open_panel("Inpaint"))
    assert result.data_to_world((9, 4)) == pytest.approx(source.data_to_world((9, 4)))
    assert result.affine is not source.affine
    for name in (*look, "blending", "units", "axis_labels", "contrast_limits_range"):
        assert getattr(result, name) == getattr(source, name)
    record = json.loads(json.dumps(result.metadata))["napari-kreg"]
    assert record["settings"]["quality"] == record["settings"]["recipe"]["quality"] == "fast"
    assert record["converged"] and record["history"]


def test_the_first_view_is_short(panel):
    fields = panel.native.findChildren(QComboBox) + panel.native.findChildren(QLineEdit)
    shown = {field for field in fields if field.isVisibleTo(panel.native)}
    assert shown == {panel.image.native, panel.mask.native, panel.quality.native}


def test_expert_settings_show_auto_and_then_the_value_chosen(panel, run):
    rho = panel._expert.numbers["rho"].native
    assert rho.placeholderText() == "auto"
    settings = run(panel).metadata["napari-kreg"]["settings"]
    assert rho.placeholderText() == f"auto ({settings['rho']:.3g})"


def test_extra_layers(viewer, panel, press, hole):
    for box in panel._extras.values():
        box.value = True
    panel._mask.grow.value = 1
    result, used, guide, difference = press(panel)
    assert used.data.sum() == 120 + 2 * (30 + 4) and used.data[hole > 0].all()
    assert guide.name == "cells guide" and guide.data.shape == hole.shape
    assert np.allclose(difference.data, result.data - viewer.layers["cells"].data)
    assert panel.mask.value.name == "damage"


def test_selected_label_and_invert(viewer, panel, run, hole):
    labels = viewer.layers["damage"]
    labels.data = np.where(hole, 1, 2)
    labels.selected_label = 2
    panel._mask.selected_only.value = panel._mask.invert.value = True
    result = run(panel)
    assert np.array_equal(result.data != viewer.layers["cells"].data, hole)
    assert result.metadata["napari-kreg"]["settings"]["recipe"]["mask_label"] == 2


def test_without_a_mask_nan_pixels_are_filled(viewer, open_panel, run, scene, hole):
    viewer.add_image(np.where(hole, np.nan, scene))
    assert np.abs(run(open_panel("Inpaint")).data - scene).max() < 100


def test_new_adds_an_aligned_mask_with_the_brush_ready(viewer, open_panel, run, scene):
    image = viewer.add_image(np.dstack([scene] * 3).astype(np.uint8), scale=(2, 2), rotate=15)
    panel = open_panel("Inpaint")
    panel._mask.new.native.click()
    mask = panel.mask.value
    assert viewer.layers.selection.active is mask and mask.mode == "paint"
    assert mask.data.shape == scene.shape
    assert mask.data_to_world((3, 4)) == pytest.approx(image.data_to_world((3, 4)))
    result = run(panel)
    assert "empty" in panel.status.value and "copy" in panel.status.value
    assert np.array_equal(result.data, image.data) and result.data is not image.data


def test_not_converging_is_said(panel, run):
    panel._expert.numbers["max_iter"].value = "1"
    panel._expert.numbers["tol"].value = "1e-12"
    assert not run(panel).metadata["napari-kreg"]["converged"]
    assert "did not converge" in panel.status.value


@pytest.mark.parametrize(
    ("mask", "words"), [(np.ones((48, 56), int), "Every pixel"), (np.ones((9, 9), int), "(9, 9)")]
)
def test_a_bad_mask_gets_a_sentence_and_the_panel_goes_on(viewer, panel, press, run, mask, words):
    panel.mask.value = viewer.add_labels(mask, name="<b>bad</b>")
    assert press(panel) == []
    assert words in panel.status.value and "\n" not in panel.status.value
    assert panel.status.native.textFormat() == Qt.TextFormat.PlainText
    panel.mask.value = viewer.layers["damage"]
    run(panel)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("rho", "much", "must be a number"),
        ("rho", "nan", "must be a number"),
        ("rho", "0,5", "a point for decimals"),
        ("rho", "-1", "rho"),
        ("max_iter", "2.5", "whole number"),
        ("window_radius", "100000", "window_radius"),
    ],
)
def test_a_bad_setting_is_named(panel, press, name, text, words):
    panel._expert.numbers[name].value = text
    assert press(panel) == []
    assert words in panel.status.value


def test_find_defects_makes_the_mask(viewer, open_panel, press, run, scene):
    noisy = scene + np.random.default_rng(1).normal(0, 5, scene.shape)
    noisy[10, 12], noisy[30] = 5000, 0
    viewer.add_image(noisy)
    panel = open_panel("Inpaint")
    (defects,) = press(panel, panel.find_defects)
    assert panel.mask.value is defects and defects.editable
    assert defects.data[10, 12] and defects.data[30].all() and (defects.data > 0).sum() < 65
    assert np.abs(run(panel).data - scene).max() < 50


def test_check_reports_the_error_beside_the_peers(viewer, panel, press, hole):
    from napari_kreg.analysis import check_fill

    assert press(panel, panel.check) == []
    expected = check_fill(viewer.layers["cells"].data, hole, quality="fast")
    assert panel.status.value == expected.summary()


def test_uncertainty_layer(panel, press, hole):
    panel._checks.uncertainty.value = True
    _, deviation = press(panel)
    assert deviation.name == "cells uncertainty"
    assert np.array_equal(deviation.data > 0, hole)
