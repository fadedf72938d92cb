"""napari with a sample and the Restore panel."""

from __future__ import annotations

import napari

_PLUGIN = "napari-kreg"


def open_demo(viewer: napari.Viewer) -> None:
    viewer.open_sample(_PLUGIN, "scratched_cell")
    _, panel = viewer.window.add_plugin_dock_widget(_PLUGIN, "Restore")
    panel.status.say("The scratches are already marked. Press Run to fill them.")
    viewer.reset_view()


def show_demo() -> None:
    """Open the window, and return when it is closed."""
    open_demo(napari.Viewer(title="napari-kreg demo"))
    napari.run()
