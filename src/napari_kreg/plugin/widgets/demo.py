"""napari with a soiled slide, the Inpaint panel, and the wand in hand."""

from __future__ import annotations

import napari
from qtpy.QtWidgets import QApplication

_PLUGIN = "napari-kreg"


def open_demo(viewer: napari.Viewer) -> None:
    *_, width, height = viewer.window.geometry()
    viewer.window.resize(max(width, 1280), max(height, 720))  # or the docks leave no canvas
    viewer.open_sample(_PLUGIN, "soiled_slide")
    _, panel = viewer.window.add_plugin_dock_widget(_PLUGIN, "Inpaint")
    panel.wand.native.click()
    panel.status.say("Click on a hair to remove it. For the shadow, choose Dimmed. Then press Run.")
    QApplication.processEvents()  # the panel narrows the canvas
    viewer.reset_view()


def show_demo() -> None:
    """Open the window, and return when it is closed."""
    open_demo(napari.Viewer(title="napari-kreg demo"))
    napari.run()
