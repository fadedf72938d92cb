"""What can be done with the latest result: flip between before and after, and save it."""

from __future__ import annotations

import re
from pathlib import Path

from magicgui.widgets import PushButton
from qtpy.QtWidgets import QFileDialog

from napari_kreg.plugin.layers import saving
from napari_kreg.plugin.layers.acquisition import acquisition_of
from napari_kreg.plugin.layers.axes import UNKNOWN
from napari_kreg.plugin.layers.display import details_of
from napari_kreg.plugin.layers.showing import ShownResult
from napari_kreg.plugin.widgets.fields import row
from napari_kreg.plugin.widgets.panel import Panel

_FILES = "TIFF (*.tif *.tiff);;OME-Zarr (*.ome.zarr)"


class OutcomeForm:
    def __init__(self, panel: Panel) -> None:
        self._panel, self.shown = panel, ShownResult(panel.viewer)
        self.flip = PushButton(
            name="flip", text="Show before", tooltip="Switch between the image and its result."
        )
        self.save = PushButton(
            name="save",
            text="Save result…",
            tooltip="Save all its channels as one file, with the pixel size and the settings.",
        )
        self.buttons = row(self.flip, self.save, visible=False)
        self.flip.changed.connect(panel.guarded(self._flip))
        panel.starts_job(self.save, self._ask_to_save)

    def refresh(self) -> None:
        self.buttons.visible = bool(self.shown.results)
        self.flip.text = "Show after" if self.shown.shows_before else "Show before"

    def save_as(self, path: Path) -> None:
        if not self.shown.results:
            raise ValueError("There is no result to save yet: press Run first.")
        layers = [layer.as_layer_data_tuple() for layer in self.shown.results]
        opened = [layer.source.path or "" for layer in self._panel.viewer.layers]
        self._panel.start(
            lambda: saving.write(saving.as_file(layers, path, opened), path),
            lambda _: f"Saved {path.name}.",
        )

    def _flip(self) -> None:
        self.shown.flip(before=not self.shown.shows_before)
        self.refresh()

    def _ask_to_save(self) -> None:
        first = self.shown.results[0]
        known = acquisition_of(first)
        has_names = UNKNOWN not in details_of(first)["axes"][:-2]
        suffix = ".ome.tif" if has_names and known.get("flavor") != "imagej" else ".tif"
        name = first.name
        if len(self.shown.results) > 1 and known:
            name = f"{Path(known['path']).name.split('.')[0]} {name.split()[-1]}"
        start = Path(known.get("path", "")).parent / (re.sub(r'[\\/:*?"<>|]', "_", name) + suffix)
        chosen, _ = QFileDialog.getSaveFileName(
            self._panel.native, "Save result", str(start), _FILES
        )
        if not chosen:
            return
        path = Path(chosen)
        if not path.suffix:
            path = path.with_name(path.name + suffix)
            if path.exists():  # the dialog has not asked about this name
                raise FileExistsError(
                    f"{path.name} exists: choose it by its full name, or another."
                )
        self.save_as(path)
