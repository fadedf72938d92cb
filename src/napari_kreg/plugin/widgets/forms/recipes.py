"""Save, load and copy a panel's recipe, and offer it for a folder."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from qtpy.QtWidgets import QApplication, QFileDialog

from napari_kreg import files
from napari_kreg.plugin.layers.acquisition import path_of
from napari_kreg.plugin.widgets.fields import (
    row,
)
from napari_kreg.plugin.widgets.forms.folder import FolderWindow

if TYPE_CHECKING:
    from napari_kreg.plugin.widgets.restoring import RestoringPanel

_RECIPES = ["Recipes (*.json)", "All files (*)"]
_RESULTS = " ".join(f"*{suffix}" for suffix in files.WRITABLE_SUFFIXES)


class RecipesForm:
    def __init__(self, panel: RestoringPanel, name: str) -> None:
        self._panel, self._name = panel, name
        self.window: FolderWindow | None = None
        self.buttons = row(
            panel.button("Save…", "Save the settings for later, or for a batch run.", self._save),
            panel.button("Load…", "Take the settings from a recipe or a saved result.", self._load),
            panel.button("Copy Python call", "Code that gives the same result.", self._copy_call),
        )
        tooltip = "Restore every image of a folder with these settings, into another folder."
        self.apply_to_folder = panel.button(
            "Apply to a folder…", tooltip, self._open_window, name="apply_to_folder"
        )

    def _save(self) -> None:
        self._panel.recipe()  # find a mistake in the form before asking for a name
        path, _ = self._panel.ask_where_to_save("Save recipe", f"{self._name}.json", _RECIPES)
        if path:
            self._panel.save_recipe(path)

    def _load(self) -> None:
        types = f"Recipes and results (*.json {_RESULTS});;All files (*)"
        path, _ = QFileDialog.getOpenFileName(self._panel.native, "Load recipe", "", types)
        if path:
            self._panel.load_recipe(path)

    def _copy_call(self) -> None:
        clipboard = QApplication.clipboard()
        assert clipboard is not None
        clipboard.setText(self._panel.recipe().python_call())
        status, left_out = self._panel.status, self._panel.left_out
        status.say(f"Copied the Python call. {left_out}".strip(), warning=bool(left_out))

    def _open_window(self) -> None:
        panel = self._panel
        recipe, left_out = panel.for_folder()
        if self.window is None:
            self.window = FolderWindow(panel.native, panel.for_folder)
        path = path_of(panel.image.value)
        self.window.open(recipe, left_out, Path(path).parent if path else None)
