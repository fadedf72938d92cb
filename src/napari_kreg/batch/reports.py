"""The page that shows and judges the results of a batch."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from napari_kreg import files
from napari_kreg.batch.orders import Orders, UsageError, read_input
from napari_kreg.batch.running import Bar, Fate, Listener, in_words
from napari_kreg.runtime.progress import reporting

if TYPE_CHECKING:
    from napari_kreg.report import Entry


def require_room(orders: Orders) -> None:
    """An earlier report is replaced, since a resumed batch writes it anew. No other file is."""
    if (path := orders.report) is None:
        return
    if path.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"--report needs a name that ends in .html, not {path.name}.")
    if path.exists() and not (orders.overwrite or _is_a_report(path)):
        raise UsageError(f"{path} exists, and is no report of ours; choose another name.")


def write(fates: Sequence[Fate], orders: Orders, listener: Listener) -> None:
    """Outputs are judged as they lie on the disk, also those that were done before."""
    if orders.report is None:
        return
    from napari_kreg import report  # slow to import

    entries = [
        _entry(fate, orders, partial(listener.advanced, number, fate.job))
        for number, fate in enumerate(fates)
    ]
    orders.report.parent.mkdir(parents=True, exist_ok=True)
    if orders.is_batch:
        report.write_batch(entries, orders.report, overwrite=True)
    else:
        report.write_report(entries[0], orders.report, overwrite=True)


def _entry(fate: Fate, orders: Orders, bar: Bar) -> Entry:
    from napari_kreg import report

    name = fate.job.source.name
    if fate.error is not None:
        return report.Entry(name, error=in_words(fate.error))
    try:
        with reporting(lambda step: bar("Judging it for the report", step.fraction)):
            with warnings.catch_warnings(action="ignore"):  # said when the file had its turn
                raw, restored = read_input(fate.job, orders), files.read_image(fate.job.target)
            return report.judge_file(raw, restored, fate.warnings, name=name)
    except (OSError, ValueError) as error:
        return report.Entry(name, error=in_words(error))


def _is_a_report(path: Path) -> bool:
    with path.open("rb") as file:
        return b'<meta name="generator" content="napari-kreg' in file.read(2000)
