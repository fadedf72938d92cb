"""What the user sees after Run, and how work goes on from there."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtOpenGLWidgets import QOpenGLWidget
from qtpy.QtTest import QTest

import napari_kreg as kreg
from napari_kreg.plugin.layers import restoration


def picture(viewer):
    viewer.reset_view()
    pixels = viewer.screenshot(flash=False)[..., :3].astype(int)
    rows, columns = np.array(pixels.shape[:2]) // 2
    return pixels[rows - 60 : rows + 60, columns - 60 : columns + 60]


@pytest.fixture
def channels(viewer, scene):
    looks = {"colormap": ["green", "magenta"], "contrast_limits": [(0, 2000)] * 2}
    return viewer.add_image(np.stack([scene, scene[::-1]]), channel_axis=0, **looks)


@pytest.mark.parametrize("chosen", [0, 1, "all"])
def test_a_copy_looks_exactly_like_its_source(viewer, channels, open_panel, press, qtbot, chosen):
    panel = open_panel("Inpaint")
    qtbot.wait(50)
    before = picture(viewer)
    assert before[..., 0].any() and before[..., 1].any()
    if chosen != "all":
        panel.all_channels.native.click()
        panel.image.value = channels[chosen]
    for _ in range(2):  # nor does the second result add to the first
        assert len(press(panel)) == (2 if chosen == "all" else 1)
        assert np.abs(picture(viewer) - before).mean() < 1


def test_one_button_flips_between_before_and_after(viewer, channels, open_panel, press):
    panel = open_panel("Deblur")
    panel.all_channels.value = True
    results = press(panel)
    panel.flip.native.click()
    assert [layer for layer in viewer.layers if layer.visible] == channels
    assert panel.flip.text == "Show after"
    panel.flip.native.click()
    assert all(layer.visible for layer in results) and not channels[1].visible
    for layer in results:
        viewer.layers.remove(layer)
    assert all(layer.visible for layer in channels) and not panel.flip.visible


def test_paint_look_and_paint_again(viewer, open_panel, press, run, qtbot, scene):
    image = viewer.add_image(scene)
    panel = open_panel("Inpaint")
    assert not panel.rerun.enabled and panel.rerun.text == "Update result"
    panel._mask.new.native.click()
    mask = panel.mask.value
    assert tuple(mask.get_color(1)) == (1, 1, 0, 1)
    mask.brush_size = 4
    mask.paint((8, 8), 1)
    result = run(panel)
    assert list(viewer.layers) == [image, result, mask]
    assert viewer.layers.selection.active is mask and mask.mode == "paint"
    assert mask.visible and mask.opacity > 0 and mask.contour  # the repair shows through it
    assert not panel.preview.value

    marked, canvas = mask.data.sum(), panel.native.window().findChild(QOpenGLWidget)
    viewer.reset_view()
    qtbot.wait(50)
    start = canvas.rect().center()
    QTest.mousePress(canvas, Qt.MouseButton.LeftButton, pos=start)
    QTest.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=start + QPoint(1, 0))
    assert mask.data.sum() > marked and panel.preview.value
    result.name, result.gamma = "mine", 0.5
    assert press(panel, panel.rerun) == []
    assert np.array_equal(result.data, kreg.inpaint(scene, mask.data, quality="fast").image)
    assert (result.name, result.gamma, mask.mode) == ("mine", 0.5, "paint")
    assert run(panel) is not result and viewer.layers[-1] is mask


def test_an_update_follows_a_new_factor_but_not_a_new_image(viewer, open_panel, press, run, scene):
    source = viewer.add_image(scene[:16, :16])
    panel = open_panel("Super-resolve")
    result = run(panel)
    panel.factor.value = "3"
    assert press(panel, panel.rerun) == [] and result.data.shape == (48, 48)
    assert result.data_to_world((1, 1)) == pytest.approx(source.data_to_world((0, 0)))
    assert result.metadata["napari-kreg"]["settings"]["recipe"]["factor"] == [3]
    viewer.add_image(scene)
    assert not panel.rerun.enabled


def test_a_brighter_result_is_not_clipped_and_is_pointed_out(
    viewer, open_panel, run, scene, monkeypatch
):
    real = restoration.run_jobs
    monkeypatch.setattr(
        restoration, "run_jobs", lambda *a, **k: replace(real(*a, **k), image=2 * scene)
    )
    viewer.add_image(scene)
    panel = open_panel("Deblur")
    assert run(panel).contrast_limits == pytest.approx([100, 1800], rel=0.01)
    assert "contrast limits" in panel.details.value and "2.0 times as bright" in panel.status.value


def test_denoise_with_its_preview(viewer, open_panel, run, qtbot, scene):
    noisy = scene + np.random.default_rng(0).normal(0, 40, scene.shape).astype(np.float32)
    viewer.add_image(noisy, name="noisy")
    panel = open_panel("Denoise")
    panel.preview.value = True
    qtbot.waitUntil(lambda: "noisy preview" in viewer.layers, timeout=600_000)
    assert np.std(viewer.layers["noisy preview"].data - scene) < 0.8 * np.std(noisy - scene)
    result = run(panel)
    assert np.array_equal(result.data, kreg.denoise(noisy, quality="fast").image)
    assert [layer.name for layer in viewer.layers] == ["noisy", "noisy denoised"]
