"""The button that saves a report, for any panel."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import PushButton
from qtpy.QtWidgets import QFileDialog

if TYPE_CHECKING:
    from napari import Viewer

    from napari_kreg.plugin.layers.comparison.reports import Contents
    from napari_kreg.plugin.widgets.panel import Panel

_KINDS = {"Web page (*.html)": ".html", "Figure alone (*.png)": ".png"}


def report_button(panel: Panel, contents: Callable[[], Contents]) -> PushButton:
    """It runs as a job of the panel. A ValueError from `contents` goes to the status line."""

    def ask() -> None:
        chosen = contents()
        stem = re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", chosen.channels[0].name)
        name, kind = QFileDialog.getSaveFileName(
            panel.native, "Save report", f"{stem} report.html", ";;".join(_KINDS)
        )
        if name:
            has_suffix = Path(name).suffix.lower() in (".html", ".htm", ".png")
            save_report(
                panel,
                chosen,
                name + _KINDS.get(kind, ".html") * (not has_suffix),
                replace=has_suffix,
            )

    button = PushButton(
        name="report",
        text="Save report…",
        tooltip="One web page with before and after, the verdict, the recipe and a paragraph\n"
        "for your methods; or only its figure, as a PNG.",
    )
    panel.starts_job(button, ask)
    return button


def save_report(
    panel: Panel, contents: Contents, path: str | Path, *, replace: bool = True
) -> None:
    from napari_kreg.plugin.layers.comparison.reports import spare_originals

    target = Path(path)
    spare_originals(target, panel.viewer)
    if not replace and target.exists():  # the dialog has asked about another name
        raise ValueError(f"{target.name} exists: choose it by its whole name to replace it.")
    panel.start(lambda: contents.write(target), lambda _: f"Saved {target}")


def of_results(results: Sequence[Any], viewer: Viewer) -> Contents:
    """The contents for the layers of one result, each beside the raw layer that it came from."""
    from napari_kreg.plugin.layers.comparison.cases import Case, sources_of  # slow to import
    from napari_kreg.plugin.layers.comparison.reports import Contents

    cases = []
    for layer in results:
        sources: list[Any] = sources_of(layer, viewer)
        if not sources:
            raise ValueError(
                f"The image from which “{layer.name}” was made is gone: open it again, and choose "
                "it as the raw image in Compare."
            )
        cases.append(Case.of(layer, sources[-1], viewer))
    if not cases:
        raise ValueError("There is no result to report on: press Run first.")
    return Contents(cases)
