"""What a panel preselects must do no harm."""

import numpy as np
import pytest


@pytest.mark.parametrize("name", ["nuclei", "Labels", "nuclei mask", "cells_cp_masks"])
def test_a_segmentation_is_not_preselected(viewer, open_panel, scene, hole, name):
    viewer.add_image(scene)
    viewer.add_labels(hole, name=name)
    viewer.add_points([[5, 5]], name="spots")
    assert open_panel("Inpaint").mask.value is None


def test_an_empty_layer_is_and_stays_when_painted(viewer, open_panel, run, qtbot, scene, hole):
    viewer.add_image(scene)
    panel = open_panel("Inpaint")
    labels = viewer.add_labels(np.zeros_like(hole), name="Labels")
    assert panel.mask.value is labels and "Nothing is marked" in panel._mask.note.value
    labels.data = hole
    qtbot.waitUntil(lambda: "covers 4.5% of the image" in panel._mask.note.value)
    panel._mask.invert.value = True
    assert panel.mask.value is labels and "95.5%" in panel._mask.note.value
    panel._mask.invert.value = False
    run(panel)
    assert "Filled 120 pixels (4.5%)" in panel.status.value


def test_a_mask_without_the_image_s_scale_is_pointed_out(viewer, open_panel, scene, hole):
    viewer.add_image(scene, scale=(0.1, 0.1))
    mask = viewer.add_labels(hole, name="mask")
    panel = open_panel("Inpaint")
    assert panel.mask.value is None
    panel.mask.value = mask
    assert "pixel size" in panel._mask.note.value


def test_the_panel_turns_to_a_new_image(viewer, open_panel, run, scene, hole, stack_file):
    viewer.add_image(scene)
    viewer.add_labels(hole)
    panel = open_panel("Inpaint")
    run(panel)
    second = viewer.add_image(scene[::-1])
    assert panel.image.value is second and panel.mask.value is None
    panel.image.value = second
    assert viewer.open(stack_file) == [panel.image.value]


def test_a_new_layer_that_becomes_the_blur_is_not_the_image(viewer, open_panel, scene):
    image = viewer.add_image(scene)
    panel = open_panel("Deblur")
    panel.psf.value = viewer.add_image(np.ones((3, 3)), name="measured")
    assert panel.image.value is image


@pytest.mark.parametrize("slider", [0, 1])
def test_marks_on_one_frame_can_serve_all(viewer, open_panel, run, scene, hole, slider):
    viewer.add_image(np.where(hole, 0, [scene] * 3))
    viewer.add_labels(np.stack([0 * hole, hole, 0 * hole]), name="dust")
    viewer.dims.set_point(0, slider)
    panel = open_panel("Inpaint")
    assert "1 of 3 frames" in panel._mask.note.value and panel._mask.every_plane.visible
    panel._mask.every_plane.native.click()
    assert np.abs(run(panel).data - scene).max() < 100
