import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog, QListWidget, QTableWidget
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

from napari_kreg.degrade import degrade
from napari_kreg.plugin.layers import screen
from napari_kreg.plugin.layers.display import role_of

TRUTH = data.camera()[120:168, 220:268]


def dock(viewer, name):
    return viewer.window.add_plugin_dock_widget("napari-kreg", name)[1]


@pytest.fixture
def press(qtbot):
    def press_and_wait(panel, button):
        button.native.click()
        qtbot.waitUntil(lambda: not panel.busy, timeout=300_000)
        return panel.status.value

    return press_and_wait


@pytest.fixture
def restore(viewer, press):
    """Damage an image and restore it in a panel, as a user would before opening Compare."""

    def run(name, truth=TRUTH, **damage):
        colour = truth.ndim == 3
        damaged = degrade(truth, channel_axis=-1 if colour else None, **damage)
        viewer.add_image(truth, name="truth", rgb=colour)
        factor = damage.get("factor", 1)
        placed = {"scale": (factor,) * 2, "translate": ((factor - 1) / 2,) * 2}
        source = viewer.add_image(damaged.image, name="input", rgb=colour, **placed)
        if damaged.mask is not None:
            viewer.add_labels(damaged.mask.astype(np.uint8), name="mask")
        if damaged.psf is not None:
            viewer.add_image(damaged.psf, name="PSF")
        panel = dock(viewer, name)
        panel.image.value, panel.quality.value = source, "fast"
        status = press(panel, panel.run)
        results = [layer for layer in viewer.layers if role_of(layer) == "result"]
        assert results, status
        return results[-1]

    return run


@pytest.fixture
def two_images(viewer):
    return viewer.add_image(TRUTH, name="truth"), viewer.add_image(TRUTH // 2, name="dim")


def test_an_empty_viewer_gets_advice(viewer, press):
    panel = dock(viewer, "Compare")
    assert "Choose a reference" in press(panel, panel.run)
    assert "Run Inpaint" in press(panel, panel.baselines)


def test_scoring_a_fill_beside_biharmonic(viewer, restore, press, tmp_path, monkeypatch):
    result = restore("Inpaint", missing="lines")
    panel = dock(viewer, "Compare")
    assert panel.reference.value is viewer.layers["truth"]
    assert panel.region.value is viewer.layers["mask"]
    press(panel, panel.baselines)
    assert panel.layers.value == [viewer.layers["input biharmonic"], result, viewer.layers["input"]]

    panel.peak.value = "255"
    press(panel, panel.run)
    biharmonic, ours, untreated = panel.table.rows
    assert untreated.run.name == "input" and untreated.metrics.region.psnr < 20
    expected = peak_signal_noise_ratio(TRUTH, result.data)
    assert ours.metrics.whole.psnr == pytest.approx(expected)
    assert ours.metrics.region.psnr < expected
    assert biharmonic.metrics.region.psnr > 20
    assert panel.table.native.findChild(QTableWidget).findItems(
        f"{expected:.2f}", Qt.MatchFlag.MatchExactly
    )

    path = tmp_path / "scores.csv"
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
    panel.export.native.click()
    assert path.read_text(encoding="utf-8-sig").splitlines()[2].startswith("input inpainted,truth")


@pytest.mark.parametrize(
    ("name", "damage", "methods"),
    [
        ("Deblur", {"psf": 1.2, "noise": 1}, ["Wiener", "Richardson-Lucy"]),
        ("Super-resolve", {"factor": 2}, ["bicubic"]),
    ],
)
def test_the_baselines_fit_the_task_and_line_up(viewer, restore, press, name, damage, methods):
    restore(name, truth=np.dstack([TRUTH, TRUTH // 2, TRUTH, np.full_like(TRUTH, 255)]), **damage)
    panel = dock(viewer, "Compare")
    press(panel, panel.baselines)
    assert press(panel, panel.run) == "Scored against “truth”."
    rows = panel.table.rows[: len(methods)]
    assert [row.run.settings["method"] for row in reversed(rows)] == methods
    assert min(row.metrics.whole.psnr for row in rows) > 22


def test_a_sweep_is_one_layer_that_can_be_scored_and_plotted(viewer, restore, press):
    result = restore("Deblur", psf=1.2, noise=1)
    panel = dock(viewer, "Compare")
    panel.rhos.value = "0.001, 0.1"
    press(panel, panel.sweep)
    swept = viewer.layers[-1]
    assert swept.data.shape == (2, *TRUTH.shape)
    assert swept.data[0].std() > swept.data[1].std()
    press(panel, panel.run)
    assert [row.run.settings["rho"] for row in panel.table.rows[:2]] == [0.001, 0.1]

    panel._convergence.header.native.click()
    assert len(panel.plot.curves) == 3
    history = result.metadata["napari-kreg"]["history"]
    plotted = panel.plot.curves[0].getOriginalDataset()[1]
    np.testing.assert_array_equal(plotted, [step["residual"] for step in history])
    panel.layers.value = [swept]
    assert len(panel.plot.curves) == 2

    press(panel, panel.differences)
    np.testing.assert_allclose(viewer.layers[-1].data, swept.data - TRUTH)


def test_a_layer_that_does_not_line_up_does_not_stop_the_others(viewer, two_images, press):
    small = viewer.add_image(TRUTH[::2, ::2], name="<b>small")
    viewer.add_shapes([[(4, 4), (20, 20)]], shape_type="rectangle")
    panel = dock(viewer, "Compare")
    panel.fit.value = "never"
    assert panel.layers.value == [two_images[1]]
    panel.native.findChild(QListWidget).item(0).setCheckState(Qt.CheckState.Checked)
    assert panel.layers.value == [small, two_images[1]]
    assert "“<b>small” has shape (24, 24)" in press(panel, panel.run)
    (row,) = panel.table.rows
    inside = (TRUTH - TRUTH // 2)[4:21, 4:21].astype(float)
    assert row.metrics.region.rmse == pytest.approx(np.sqrt(np.mean(inside**2)), rel=0.05)


def test_the_table_is_not_saved_over_a_file_that_is_open(viewer, two_images, press, tmp_path):
    path, points = tmp_path / "cells.csv", "index,axis-0,axis-1\n0,4.0,5.0\n"
    path.write_text(points)
    viewer.open(path, plugin="napari")
    panel = dock(viewer, "Compare")
    press(panel, panel.run)
    with pytest.raises(ValueError, match="an original that is open"):
        panel.save_csv(path)
    assert panel.table.rows and path.read_text() == points


def test_side_by_side_fits_the_scene_into_each_box(viewer, two_images, qtbot):
    panel = dock(viewer, "Compare")
    qtbot.wait(200)
    viewer.reset_view()
    camera = screen.camera(viewer)
    zoom = camera.zoom
    panel.view.value = "grid"
    qtbot.waitUntil(lambda: 0.4 * zoom < camera.zoom < 0.6 * zoom, timeout=20_000)
    viewer.screenshot(flash=False)
    assert 0.4 * zoom < camera.zoom < 0.6 * zoom
    panel.view.value = "usual"
    qtbot.waitUntil(lambda: not screen.grid(viewer).enabled, timeout=20_000)
    assert camera.zoom == pytest.approx(zoom, rel=0.05)


def test_flicker_alternates_until_the_panel_is_closed(viewer, two_images, qtbot):
    truth, dim = two_images
    panel = dock(viewer, "Compare")
    panel.view.value = "flicker"
    qtbot.waitUntil(lambda: truth.visible and not dim.visible, timeout=20_000)
    qtbot.waitUntil(lambda: dim.visible and not truth.visible, timeout=20_000)
    viewer.window.remove_dock_widget(panel.native)
    assert truth.visible and dim.visible


def test_the_curtain_follows_the_mouse_and_survives_deletions(viewer, two_images, qtbot):
    panel = dock(viewer, "Compare")
    panel.view.value = "curtain"
    qtbot.waitUntil(lambda: len(viewer.layers) == 3, timeout=20_000)
    crop = viewer.layers[-1]
    viewer.reset_view()
    qtbot.wait(100)
    canvas, camera = viewer.window._qt_viewer.canvas.native, screen.camera(viewer)
    centre, start = camera.center, canvas.rect().center()
    end = start + QPoint(round(12 * camera.zoom), 0)
    QTest.mousePress(canvas, Qt.MouseButton.LeftButton, pos=start)
    QTest.mouseMove(canvas, end)
    qtbot.waitUntil(lambda: crop.data.shape[1] == 36, timeout=20_000)
    QTest.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=end)
    np.testing.assert_array_equal(crop.data, TRUTH[:, :36] // 2)
    assert camera.center == centre
    assert camera.mouse_pan

    viewer.layers.remove(crop)
    qtbot.waitUntil(lambda: panel.view.value == "usual", timeout=20_000)
    assert all(layer.visible for layer in two_images)

    panel.view.value = "curtain"
    qtbot.waitUntil(lambda: len(viewer.layers) == 3, timeout=20_000)
    viewer.layers.remove(two_images[1])
    qtbot.waitUntil(lambda: list(viewer.layers) == [two_images[0]], timeout=20_000)
    assert two_images[0].visible


def test_the_curtain_starts_with_our_result(viewer, restore, press, qtbot):
    result = restore("Deblur", psf=1.2, noise=1)
    panel = dock(viewer, "Compare")
    press(panel, panel.baselines)
    panel.view.value = "curtain"
    qtbot.waitUntil(lambda: role_of(viewer.layers[-1]) == "curtain", timeout=20_000)
    np.testing.assert_array_equal(viewer.layers[-1].data, result.data[:, :24])


def test_cancelling_a_sweep_adds_nothing(viewer, restore):
    restore("Inpaint", missing="lines")
    panel, count = dock(viewer, "Compare"), len(viewer.layers)
    panel.sweep.native.click()
    panel.cancel.native.click()
    assert (panel.status.value, len(viewer.layers)) == ("Cancelled.", count)
    assert panel.sweep.enabled
