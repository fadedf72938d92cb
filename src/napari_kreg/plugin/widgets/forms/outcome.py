"""What can be done with the latest result: flip between before and after, and save it."""

from __future__ import annotations

from pathlib import Path

from magicgui.widgets import CheckBox, PushButton

from napari_kreg.image.names import UNKNOWN
from napari_kreg.image.record import filled_count
from napari_kreg.plugin.layers import saving
from napari_kreg.plugin.layers.acquisition import acquisition_of
from napari_kreg.plugin.layers.display import details_of
from napari_kreg.plugin.layers.showing import ShownResult
from napari_kreg.plugin.widgets.fields import column, row
from napari_kreg.plugin.widgets.panel import Panel

# For each of the dialog's types: its suffix, the TIFF's flavour, and whether it has 16 bits.
_TYPES = {
    "OME-TIFF (*.ome.tif *.tif *.tiff)": (".ome.tif", "ome", False),
    "OME-TIFF, 16 bits (*.ome.tif *.tif *.tiff)": (".ome.tif", "ome", True),
    "ImageJ hyperstack (*.tif *.tiff)": (".tif", "imagej", False),
    "ImageJ hyperstack, 16 bits (*.tif *.tiff)": (".tif", "imagej", True),
    "OME-Zarr (*.ome.zarr)": (".ome.zarr", None, False),
}


class OutcomeForm:
    def __init__(self, panel: Panel) -> None:
        self._panel, self.shown = panel, ShownResult(panel.viewer)
        self._has_mask = False
        self.flip = PushButton(
            name="flip", text="Show before", tooltip="Switch between the image and its result."
        )
        tooltip = "Save all its channels as one file, with the pixel size and the settings."
        self.save = panel.job_button("Save result…", tooltip, self._ask_to_save, name="save")
        self.with_mask = CheckBox(
            name="with_mask",
            text="Save the filled pixels too, as a mask",
            tooltip="A second file, whose name ends in _mask. It covers every step so far.",
        )
        self.buttons = column(
            self.with_mask, row(self.flip, self.save), labels=False, visible=False
        )
        self.flip.changed.connect(panel.guarded(self._flip))

    def refresh(self) -> None:
        self.buttons.visible = bool(self.shown.results)
        records = [details_of(layer).get("record") for layer in self.shown.results]
        self._has_mask = any(callable(record) or filled_count(record) for record in records)
        self.with_mask.visible = self._has_mask
        self.flip.text = "Show after" if self.shown.shows_before else "Show before"

    def save_as(self, path: Path, flavor: str | None = None, *, in_16_bits: bool = False) -> None:
        if not self.shown.results:
            raise ValueError("There is no result to save yet: press Run first.")
        layers = [layer.as_layer_data_tuple() for layer in self.shown.results]
        opened = saving.opened_paths(self._panel.viewer.layers)
        with_mask = self.with_mask.value and self._has_mask

        def save() -> str:
            image = saving.as_file(layers, path, opened, flavor)
            image = saving.in_16_bits(image) if in_16_bits else image
            mask = f" and {saving.write_mask(image, path, opened).name}" if with_mask else ""
            saving.write(image, path)
            return f"Saved {path.name}{mask}."

        self._panel.start(save, str)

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
            name = f"{Path(known['path']).name.split('.')[0]} {name.partition(',')[0].split()[-1]}"
        usual = [*_TYPES][2 * (known.get("flavor") == "imagej")]
        kinds, folder = dict.fromkeys([usual, *_TYPES]), Path(known.get("path", "")).parent
        chosen, kind = self._panel.ask_where_to_save("Save result", name + suffix, kinds, folder)
        if not chosen:
            return
        path, (own, flavor, in_16_bits) = Path(chosen), _TYPES.get(kind) or _TYPES[usual]
        if not path.suffix:
            path = path.with_name(path.name + (suffix if own == ".ome.tif" else own))
        elif kind in _TYPES and path.name.endswith(".ome.tif"):  # as the dialog first offered
            path = path.with_name(path.name.removesuffix(".ome.tif") + own)
        if path != Path(chosen) and path.exists():  # the dialog has not asked about this name
            raise FileExistsError(f"{path.name} exists: choose it by its full name, or another.")
        self.save_as(path, flavor, in_16_bits=in_16_bits)
