"""The button that saves a report, for any panel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import PushButton
from napari import Viewer

from napari_kreg.plugin.layers import saving
from napari_kreg.plugin.layers.origins import sources_of
from napari_kreg.plugin.widgets.panel import Panel

if TYPE_CHECKING:
    from napari_kreg.plugin.layers.comparison.reports import Contents

_KINDS = {"Web page (*.html)": ".html", "Figure alone (*.png)": ".png"}


def report_button(panel: Panel, contents: Callable[[], Contents]) -> PushButton:
    """It runs as a job of the panel. A ValueError from `contents` goes to the status line."""

    def ask() -> None:
        chosen = contents()
        offered = f"{chosen.channels[0].name} report.html"
        name, kind = panel.ask_where_to_save("Save report", offered, _KINDS)
        if name:
            has_suffix = Path(name).suffix.lower() in (".html", ".htm", ".png")
            path = name if has_suffix else name + _KINDS.get(kind, ".html")
            save_report(panel, chosen, Path(path), replace=has_suffix)

    tooltip = (
        "One web page with before and after, the verdict, the recipe and a paragraph\n"
        "for your methods; or only its figure, as a PNG."
    )
    return panel.job_button("Save report…", tooltip, ask, name="report")


def save_report(panel: Panel, contents: Contents, path: Path, *, replace: bool = True) -> None:
    saving.spare_originals(path, saving.opened_paths(panel.viewer.layers))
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
