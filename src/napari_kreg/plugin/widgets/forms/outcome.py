"""What can be done with a result: flip between before and after, save it, and report on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import PushButton
from napari import Viewer
from napari.layers import Image

from napari_kreg.image.names import UNKNOWN
from napari_kreg.image.record import filled_count
from napari_kreg.plugin.layers import saving
from napari_kreg.plugin.layers.acquisition import acquisition_of
from napari_kreg.plugin.layers.display import details_of
from napari_kreg.plugin.layers.origins import sources_of
from napari_kreg.plugin.layers.showing import ShownResult
from napari_kreg.plugin.widgets.fields import Box, checkbox, row
from napari_kreg.plugin.widgets.panel import Panel

if TYPE_CHECKING:
    from napari_kreg.plugin.layers.comparison.reports import Contents

# For each of the dialog's types: its suffix, the TIFF's flavour, and whether it has 16 bits.
_TYPES = {
    "OME-TIFF (*.ome.tif *.tif *.tiff)": (".ome.tif", "ome", False),
    "OME-TIFF, 16 bits (*.ome.tif *.tif *.tiff)": (".ome.tif", "ome", True),
    "ImageJ hyperstack (*.tif *.tiff)": (".tif", "imagej", False),
    "ImageJ hyperstack, 16 bits (*.tif *.tiff)": (".tif", "imagej", True),
    "OME-Zarr (*.ome.zarr)": (".ome.zarr", None, False),
}
_REPORTS = {"Web page (*.html)": ".html", "Figure alone (*.png)": ".png"}


class OutcomeForm:
    def __init__(self, panel: Panel) -> None:
        self._panel, self.shown = panel, ShownResult(panel.viewer)
        self._has_mask = False
        tooltip = "Switch between the image and its result."
        self.flip = panel.button("Show before", tooltip, self._flip, name="flip")
        tooltip = "Save all its channels as one file, with the pixel size and the settings."
        self.save = panel.job_button("Save result…", tooltip, self._ask_to_save, name="save")
        self.with_mask = checkbox(
            "Save the filled pixels too, as a mask",
            "A second file, whose name ends in _mask. It covers every step so far.",
            name="with_mask",
        )
        self.report = report_button(panel, lambda: of_results(self.shown.results, panel.viewer))
        self.buttons = Box(self.with_mask, row(self.flip, self.save, self.report), visible=False)

    def refresh(self) -> None:
        self.buttons.visible = bool(self.shown.results)
        records = [details_of(layer).get("record") for layer in self.shown.results]
        self._has_mask = any(callable(record) or filled_count(record) for record in records)
        self.with_mask.visible = self._has_mask
        self.report.visible = all(isinstance(layer, Image) for layer in self.shown.results)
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


def report_button(panel: Panel, contents: Callable[[], Contents]) -> PushButton:
    """It runs as a job of the panel. A ValueError from `contents` goes to the status line."""

    def ask() -> None:
        chosen = contents()
        offered = f"{chosen.channels[0].name} report.html"
        name, kind = panel.ask_where_to_save("Save report", offered, _REPORTS)
        if name:
            has_suffix = Path(name).suffix.lower() in (".html", ".htm", ".png")
            path = name if has_suffix else name + _REPORTS.get(kind, ".html")
            save_report(panel, chosen, Path(path), replace=has_suffix)

    tooltip = (
        "One web page with before and after, the verdict, the recipe and a paragraph\n"
        "for your methods; or only its figure, as a PNG."
    )
    return panel.job_button("Save report…", tooltip, ask, name="report")


def save_report(panel: Panel, contents: Contents, path: Path, *, replace: bool = True) -> None:
    panel.spare_originals(path)
    if not replace and path.exists():  # the dialog has asked about another name
        raise ValueError(f"{path.name} exists: choose it by its whole name to replace it.")
    panel.start(lambda: contents.write(path), lambda _: f"Saved {path}")


def of_results(results: Sequence[Any], viewer: Viewer) -> Contents:
    """The contents for the layers of one result, each beside the raw layer that it came from."""
    from napari_kreg.plugin.layers.comparison.cases import Case  # slow to import
    from napari_kreg.plugin.layers.comparison.reports import Contents

    cases = []
    for layer in results:
        sources: list[Any] = sources_of(layer, viewer)
        if not sources:
            raise ValueError(
                f"The image from which “{layer.name}” was made is gone: open it again, and choose "
                "it as the raw image in Compare."
            )
        cases.append(Case(layer, sources[-1], viewer))
    if not cases:
        raise ValueError("There is no result to report on: press Run first.")
    return Contents(cases)
