"""Reports as files, which appear whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from napari_kreg.files import atomic
from napari_kreg.report import pages
from napari_kreg.report.entries import Entry
from napari_kreg.report.markup import Html

_PAGES = (".html", ".htm")


def write_report(
    entry: Entry,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = True,
    more: Sequence[tuple[str, Html]] = (),
) -> None:
    """One image's page, or to a name that ends in .png its figure. `more` are further sections."""
    if Path(path).suffix.lower() != ".png":
        _write(_page_path(path, ", or in .png"), _encoded(pages.single(entry, more)), overwrite)
    elif entry.figure is None:
        raise ValueError(" ".join([f"There is no figure of {entry.name}.", *entry.remarks]))
    else:
        _write(Path(path), entry.figure.png, overwrite)


def write_batch(
    entries: Sequence[Entry],
    path: str | os.PathLike[str],
    *,
    title: str = "Restored files",
    overwrite: bool = True,
) -> None:
    """One page for all: the failed first, then the doubtful, and else in the order given."""
    _write(_page_path(path), _encoded(pages.batch(entries, title)), overwrite)


def _page_path(path: str | os.PathLike[str], other: str = "") -> Path:
    if (target := Path(path)).suffix.lower() not in _PAGES:
        raise ValueError(f"A report needs a name that ends in .html{other}, not {target.name}.")
    return target


def _encoded(page: str) -> bytes:
    return page.encode("utf-8", "replace")  # a file's name need not be valid Unicode


def _write(path: Path, content: bytes, overwrite: bool) -> None:
    with atomic.staged(path, overwrite=overwrite) as draft:
        draft.write_bytes(content)
