"""Channels and time points must never be taken for depth."""

import numpy as np
import pytest
import tifffile


@pytest.fixture
def pixels(stack_file):
    return tifffile.imread(stack_file)


@pytest.fixture
def volume_panel(open_panel):
    def open_it():
        panel = open_panel("Deblur")
        panel.scope.value, panel._psf.size.value = "volume", "0.7"
        return panel

    return open_it


def spatial_axes(layer):
    return list(layer.metadata["napari-kreg"]["settings"]["spatial_axes"])


def test_the_file_names_the_axes_that_napari_dropped(viewer, volume_panel, run, stack_file):
    viewer.open(stack_file, plugin="napari")
    panel = volume_panel()
    assert panel._source.summary.value == "Volume: Z (5) × Y (24) × X (28), in 2 channels"
    assert panel._source.summary.visible
    result = run(panel)
    assert spatial_axes(result) == [0, 2, 3]
    assert np.abs(result.data[:, 1] - 100).max() < 1


@pytest.mark.parametrize("ndisplay", [2, 3])
def test_unknown_axes_are_asked_for(viewer, volume_panel, press, run, pixels, ndisplay):
    viewer.add_image(pixels)
    viewer.dims.ndisplay = ndisplay
    panel = volume_panel()
    assert panel.depth.visible and panel.depth.value is None
    assert press(panel) == [] and "Depth axis" in panel.status.value
    panel.depth.value = 0
    assert "Z (5) × Y (24) × X (28), for each Axis -3 (2)" in panel._source.summary.value
    assert spatial_axes(run(panel)) == [0, 2, 3]


def test_the_sliders_labels_count(viewer, volume_panel, qtbot, pixels):
    viewer.add_image(pixels)
    panel = volume_panel()
    viewer.dims.axis_labels = ("z", "channel", "y", "x")
    qtbot.waitUntil(lambda: "in 2 channels" in panel._source.summary.value)
    assert (panel.recipe().spatial_axes, panel.recipe().channel_axis) == ((-4, -2, -1), -3)


def test_another_layer_s_labels_do_not(viewer, volume_panel, press, pixels):
    viewer.add_image(pixels, axis_labels=tuple("TZYX"))
    viewer.add_image(pixels.copy())
    panel = volume_panel()
    assert press(panel) == [] and "Depth axis" in panel.status.value


def test_a_time_series_does_not_inherit_volume(viewer, volume_panel, pixels):
    viewer.add_image(pixels[:, 0])
    panel = volume_panel()
    viewer.add_image(pixels[:, 1], axis_labels=tuple("TYX"))
    assert panel._source.summary.value == "Plane: Y (24) × X (28), for each T (5)"


def test_the_pixel_size_does_not_set_the_z_step(viewer, volume_panel, press, pixels):
    image = viewer.add_image(pixels[:, 0])
    panel = volume_panel()
    panel.psf.value, panel._psf.optics.pixel_size.value = "optics", "0.08"
    assert press(panel) == [] and "Z step" in panel.status.value
    image.scale = (0.3, 0.1, 0.1)
    assert panel.recipe().psf.pixel_size_um == (0.3, 0.08, 0.08)
    panel._psf.optics.z_step.value = "0.25"
    assert panel._psf.optics.z_step.visible
    assert panel.recipe().psf.pixel_size_um == (0.25, 0.08, 0.08)


@pytest.mark.parametrize(
    ("labels", "units", "words"),
    [("TYX", ("s", "um", "um"), "TYX"), ("ZYX", ("pixel", "um", "um"), "Z step")],
)
def test_the_optics_need_a_true_depth(viewer, volume_panel, press, pixels, labels, units, words):
    viewer.add_image(pixels[:, 0], axis_labels=tuple(labels), scale=(1, 0.1, 0.1), units=units)
    panel = volume_panel()
    panel.psf.value = "optics"
    assert press(panel) == [] and words in panel.status.value
