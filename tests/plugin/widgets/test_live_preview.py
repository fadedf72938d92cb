import numpy as np
import pytest
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg.plugin.layers import screen
from napari_kreg.plugin.layers.restoration import Restoration


@pytest.fixture
def runs(monkeypatch):
    """The quality, the image's shape and the count of marks in each restoration."""
    runs, real_run = [], Restoration.run

    def run(self, image, marks):
        runs.append((self.last.quality, image.shape, np.count_nonzero(marks)))
        return real_run(self, image, marks)

    monkeypatch.setattr(Restoration, "run", run)
    return runs


@pytest.fixture
def large(scene):
    return np.pad(scene, ((0, 352), (0, 344)), mode="symmetric")


def test_strokes_and_undo_update_one_layer(viewer, open_panel, settled, runs, large):
    damaged = large.copy()
    damaged[99:102, 99:102] = damaged[299:302, 49:52] = 0
    viewer.add_image(damaged)
    panel = open_panel("Inpaint")
    panel.quality.value = "best"
    panel._mask.new.native.click()
    mask = panel.mask.value
    mask.brush_size = 5
    screen.camera(viewer).zoom = 0.5  # all of it stays in view when the panel narrows the canvas
    layer = settled(panel)
    assert viewer.layers.selection.active is mask and mask.mode == "paint" and mask.contour
    assert viewer.layers.index(layer) < viewer.layers.index(mask)

    mask.paint((100, 100), 1)
    assert settled(panel) is layer and layer.data[300, 50] == 0
    mask.paint((300, 50), 1)
    assert np.abs(settled(panel).data - large).max() < 150
    assert np.array_equal(layer.data[mask.data == 0], damaged[mask.data == 0])
    assert {quality for quality, *_ in runs} == {"fast"} and max(runs[-1][1]) < 100
    mask.undo()
    assert settled(panel).data[300, 50] == 0 and layer.data[100, 100] > 0

    panel.preview.value = False
    assert layer not in viewer.layers


def test_a_stroke_refills_only_what_it_changed(viewer, open_panel, settled, runs, large):
    damaged = large.copy()
    damaged[200, 20:380] = 0
    viewer.add_image(damaged)
    mask = viewer.add_labels(np.zeros(large.shape, np.uint8), name="damage")
    mask.data[199:202, 18:370] = mask.data[208:212, 370:374] = 1
    panel = open_panel("Inpaint")
    screen.camera(viewer).zoom = 0.5
    panel.preview.value = True
    before = settled(panel).data.copy()
    assert mask.contour and before[200, 375] == 0
    mask.data_setitem(tuple(np.mgrid[199:202, 370:382].reshape(2, -1)), 1)
    after = settled(panel).data
    assert runs[-1][2] < 60 and np.abs(after - large).max() < 60
    assert np.array_equal(after[:, :360], before[:, :360])
    assert np.array_equal(after[205:], before[205:])


def test_panning_keeps_the_fills_that_stay_in_view(viewer, open_panel, settled, runs, large):
    marks = np.zeros(large.shape, np.uint8)
    marks[200:204, 200:204] = marks[200:205, 290:295] = 1
    viewer.add_image(np.where(marks, 0, large))
    viewer.add_labels(marks, name="damage")
    panel = open_panel("Inpaint")
    camera = screen.camera(viewer)
    camera.center, camera.zoom = (200, 200), screen.box_size(viewer)[1] / 100
    panel.preview.value = True
    settled(panel)
    camera.center = (200, 250)
    assert settled(panel).data.min() > 50 and [count for *_, count in runs] == [16, 25]


@pytest.mark.parametrize(("name", "factor"), [("Deblur", 1), ("Super-resolve", 2)])
def test_only_the_visible_part_of_the_plane(viewer, open_panel, settled, large, name, factor):
    source = viewer.add_image(np.stack([large, large + 1000]), scale=(1, 2, 2))
    panel = open_panel(name)
    if name == "Deblur":
        panel.psf.value = "gaussian"
    panel.preview.value = True
    camera = screen.camera(viewer)
    for plane, centre in [(0, (200, 240)), (0, (600, 500)), (1, (600, 500))]:
        viewer.dims.set_point(0, plane)
        camera.center, camera.zoom = centre, 20
        layer = settled(panel)
        assert layer.data.shape[0] == 1 and max(layer.data.shape) < 90 * factor
        point = (plane, *centre)
        assert layer.get_value(point, world=True) == pytest.approx(
            source.get_value(point, world=True), abs=60
        )


def test_the_last_setting_wins(viewer, open_panel, settled, qtbot, scene):
    viewer.add_image(scene)
    panel = open_panel("Deblur")
    panel.psf.value = "gaussian"
    panel.preview.value = True
    for width in ("3", "2", "0.9"):
        qtbot.waitUntil(lambda: not panel._preview._timer.isActive())
        panel._psf.size.value = width
    assert np.array_equal(settled(panel).data, kreg.deblur(scene, 0.9, quality="fast").image)


def test_a_volume_preview_uses_the_neighbouring_planes(viewer, open_panel, settled, scene):
    volume = np.stack([scene[:24, :24]] * 3)
    volume[1] = np.nan
    viewer.add_image(volume)
    panel = open_panel("Inpaint")
    panel.scope.value, panel.preview.value = "volume", True
    layer = settled(panel)
    assert layer.translate[0] == 1 and np.abs(layer.data - volume[:1]).mean() < 25


def test_a_mistake_hides_the_preview_until_it_is_mended(viewer, open_panel, settled, scene):
    viewer.add_image(scene)
    panel = open_panel("Deblur")
    panel.psf.value = "gaussian"
    panel.preview.value = True
    layer = settled(panel)
    panel._psf.size.value = "wide"
    assert not settled(panel).visible and "Width" in panel._preview.note.value
    panel._psf.size.value = "1"
    assert settled(panel) is layer and layer.visible


@pytest.mark.parametrize("how", ["delete it", "close the panel", "run"])
def test_ways_to_end_the_preview(viewer, open_panel, settled, press, scene, how):
    viewer.add_image(scene)
    panel = open_panel("Inpaint")
    panel.preview.value = True
    layer = settled(panel)
    if how == "delete it":
        viewer.layers.remove(layer)
    elif how == "run":
        press(panel)
    else:
        viewer.window.remove_dock_widget(panel.native)
    assert settled(panel) is None


def test_the_preview_says_while_the_psf_is_too_wide(viewer, open_panel, settled):
    rng = np.random.default_rng(0)
    spots = ndimage.gaussian_filter(1e5 * (rng.random((128, 128)) < 0.002), 0.7)
    viewer.add_image(rng.poisson(20 + spots).astype(np.uint16))
    panel = open_panel("Deblur")
    panel.psf.value = "gaussian"
    panel.preview.value = True
    settled(panel)
    assert "too wide" in panel._preview.note.value
    panel._psf.size.value = "0.6"
    settled(panel)
    assert "too wide" not in panel._preview.note.value


def test_the_preview_is_not_hidden_under_a_newly_opened_image(viewer, open_panel, settled, scene):
    viewer.add_image(scene)
    panel = open_panel("Denoise")
    panel.preview.value = True
    settled(panel)
    viewer.add_image(scene[::-1].copy(), name="new")
    assert settled(panel) is viewer.layers[-1]
    assert viewer.layers[-1].name == "new preview"
