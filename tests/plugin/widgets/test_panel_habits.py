import subprocess
import sys

import pytest
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QScrollArea


@pytest.fixture
def laptop(viewer):
    before = viewer.window.geometry()
    viewer.window.set_geometry(0, 0, 1366, 700)  # 768, less the title and the task bar
    yield
    viewer.window.set_geometry(*before)


def unfold_all(panel):
    for section in panel._sections.values():
        section.unfold()


def test_panels_become_tabs_with_run_in_sight(viewer, laptop, open_panel, qtbot, stack_file):
    viewer.open(stack_file, plugin="napari-kreg")
    panels = [open_panel(name) for name in ("Inpaint", "Denoise", "Deblur")]
    window, docks = panels[0].native.window(), [panel.native.parent() for panel in panels]
    qtbot.waitUntil(lambda: len(window.tabifiedDockWidgets(docks[0])) == 2)
    panels[-1].psf.value = "optics"
    for panel, dock in zip(panels, docks, strict=True):
        unfold_all(panel)
        dock.raise_()
        qtbot.wait(50)
        button = panel.run.native
        assert button.visibleRegion().boundingRect() == button.rect()
        assert panel.native.height() > 500 and window.height() <= 768


def test_settings_survive_closing(viewer, open_panel, scene, hole):
    first, _ = viewer.add_image(scene), viewer.add_image(scene)
    panel = open_panel("Deblur")
    panel.image.value, panel.mask.value = first, viewer.add_labels(hole)
    panel.psf.value, panel.quality.value = "optics", "best"
    panel._psf.optics.na.value, panel._psf.optics.pixel_size.value = "0.9", "0.2"
    panel._mask.grow.value, panel._noise.model.value = 2, "photon"
    recipe, mask = panel.recipe(), panel.mask.value
    viewer.window.remove_dock_widget(panel.native)
    _, again = viewer.window.add_plugin_dock_widget("napari-kreg", "Deblur")
    assert again is not panel and again.recipe() == recipe
    assert (again.image.value, again.mask.value) == (first, mask)

    viewer.window.remove_dock_widget(again.native)
    newer = viewer.add_image(scene, scale=(0.5, 0.5))
    _, third = viewer.window.add_plugin_dock_widget("napari-kreg", "Deblur")
    assert (third.image.value, third.mask.value) == (newer, None)
    assert (third.recipe().psf.na, third.recipe().psf.pixel_size_um) == (0.9, (0.5, 0.5))


def test_enter_runs(viewer, open_panel, qtbot, scene):
    viewer.add_image(scene, name="cells")
    panel = open_panel("Deblur")
    QTest.keyClick(panel._psf.size.native, Qt.Key.Key_Return)
    assert panel.busy
    qtbot.waitUntil(lambda: "cells deblurred" in viewer.layers, timeout=600_000)


def test_the_wheel_scrolls_and_changes_no_field(viewer, laptop, open_panel, qtbot, scene):
    viewer.add_image(scene)
    panel = open_panel("Inpaint")
    unfold_all(panel)
    bar = panel.native.findChild(QScrollArea).verticalScrollBar()
    qtbot.waitUntil(lambda: bar.maximum() > 200)
    panel._mask.grow.value = 3
    for field in (panel.quality, panel._mask.grow):
        value, scrolled, at = field.value, bar.value(), QPointF(5, 5)
        keys = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier
        phase = Qt.ScrollPhase.NoScrollPhase
        turn = QWheelEvent(at, at, QPoint(), QPoint(0, -120), *keys, phase, False)
        QApplication.sendEvent(field.native, turn)
        assert field.value == value and bar.value() > scrolled


DELETE_THE_SHAPES_AND_PRESS_NEW = """
import napari
from qtpy.QtTest import QTest

viewer = napari.Viewer()
viewer.open_sample("napari-kreg", "dusty_tissue")
_, panel = viewer.window.add_plugin_dock_widget("napari-kreg", "Inpaint")
QTest.qWait(500)
viewer.layers.remove("dust and hair")
QTest.qWait(500)
panel._mask.new.native.click()
QTest.qWait(500)
viewer.screenshot(flash=False)
print(panel.mask.value.mode)
viewer.close()
"""


def test_deleting_the_shapes_and_pressing_new_does_not_crash(qapp):
    command = [sys.executable, "-c", DELETE_THE_SHAPES_AND_PRESS_NEW]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert (ended.returncode, ended.stdout) == (0, "paint\n"), ended.stderr
