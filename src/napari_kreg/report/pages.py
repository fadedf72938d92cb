"""Reports as files, which appear whole or not at all.

A page holds its pictures and its style, runs no script, and fetches nothing.
"""

import base64
import io
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from PIL import Image

from napari_kreg.analysis.judging.verdicts import gravity, number
from napari_kreg.files import atomic
from napari_kreg.report import wording
from napari_kreg.report.entries import Entry
from napari_kreg.report.markup import Html, table, tag
from napari_kreg.report.methods import CITATION
from napari_kreg.runtime.version import package_version

_STANDINGS = ("failed", "doubtful", "fine")
_FULL_FIGURES = 12_000_000  # bytes in a batch's page; later figures are small
_SMALL_WIDTH = 720
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = Html("""
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 78rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin-top: 2rem; }
h3 { font-size: 1rem; margin: 1.4rem 0 .4rem; }
p, li { max-width: 52rem; } figure { margin: 1rem 0; } img, svg { max-width: 100%; height: auto; }
figcaption, .note, footer { color: #555; font-size: .88rem; } footer { margin-top: 3rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.4rem .2rem 0;
  border-bottom: 1px solid #ddd; overflow-wrap: break-word; }
pre { background: #f4f4f4; padding: .7rem; white-space: pre-wrap; max-height: 32rem;
  overflow: auto; font-size: .85rem; }
summary { cursor: pointer; margin-top: .8rem; }
.verdict { border-left: 5px solid; padding: .3rem 1rem; margin: 1rem 0; }
.verdict p { margin: .3rem 0; color: #1c1c1c; }
.fine { color: #1b7340; } .doubtful { color: #a85b00; } .failed { color: #b3261e; }
div.fine { background: #eef7f1; } div.doubtful { background: #fdf4e5; }
div.failed { background: #fcebea; } section { border-top: 2px solid #ddd; margin-top: 2rem; }
@media print { pre { max-height: none; } figure, .verdict { break-inside: avoid; } }
""")
_EXPLAINED = tag(
    "p",
    "The residual of a good result is a little under 1 σ. The resolution is the finest period at "
    "which the raw image holds more than noise, and that of the result counts only such detail, so "
    "it is never the finer one. Light is summed over the measured pixels. The raw image cannot "
    "show what is fainter than its noise, nor whether the PSF is right.",
    class_="note",
)


def write_report(
    entry: Entry,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = True,
    more: Sequence[tuple[str, Html]] = (),
) -> None:
    """One image's page, or to a name that ends in .png its figure. `more` are further sections."""
    if Path(path).suffix.lower() != ".png":
        sections = [*_sections(entry), *more, *_history(entry)]
        body = [[tag("h2", title), content] for title, content in sections]
        page = _page(entry.name, _verdict(entry), _figure(entry, full=True), body)
        _write(_page_path(path, ", or in .png"), page, overwrite)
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
    target = _page_path(path)

    def rank(entry: Entry) -> tuple[int, int]:
        return _STANDINGS.index(entry.standing), gravity(entry.gravest)

    entries, counts = sorted(entries, key=rank), Counter(entry.standing for entry in entries)
    summary = ", ".join(f"{counts[word]:,} {word}" for word in _STANDINGS if counts[word])
    rows, files, room = [], [], _FULL_FIGURES
    for place, entry in enumerate(entries):
        figures = dict(wording.figures(entry.gravest, entry.unit)) if entry.gravest else {}
        link = tag("a", entry.name, href=f"#file-{place}")
        cells = [figures.get(name, "") for name in ("Residual", "Resolution, result", "Light kept")]
        rows.append([link, tag("span", entry.title, class_=entry.standing), *cells])
        room -= len(entry.figure.png) if entry.figure else 0
        shown = [[tag("h3", heading), content] for heading, content in _sections(entry, brief=True)]
        folded = [
            tag("details", tag("summary", heading), part) for heading, part in _history(entry)
        ]
        head = [tag("h2", entry.name), _verdict(entry), _figure(entry, full=room > 0)]
        files.append(tag("section", head, shown, folded, id=f"file-{place}"))
    count = "1 file" if len(entries) == 1 else f"{len(entries):,} files"
    listing = table(["File", "Verdict", "Residual", "Resolution", "Light kept"], rows)
    lead = tag("p", f"{count}: {summary}." if entries else "There are no files.")
    _write(target, _page(title, lead, listing, _EXPLAINED, files), overwrite)


def _page_path(path: str | os.PathLike[str], other: str = "") -> Path:
    if (target := Path(path)).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report needs a name that ends in .html{other}, not {target.name}.")
    return target


def _write(path: Path, content: bytes, overwrite: bool) -> None:
    with atomic.staged(path, overwrite=overwrite) as draft:
        draft.write_bytes(content)


def _page(title: str, *content: Any) -> bytes:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="generator", content="napari-kreg"),  # a batch may replace it
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", _STYLE),
    )
    footer = tag("footer", f"This report was made by napari-kreg {package_version()}.")
    page = tag("html", head, tag("body", tag("h1", title), *content, footer), lang="en")
    return f"<!DOCTYPE html>\n{page}".encode("utf-8", "replace")  # a file's name may be invalid


def _verdict(entry: Entry) -> Html:
    said = [entry.error] if entry.error else []
    for name, verdict in entry.verdicts:
        found = " ".join(verdict.findings.values())
        said.append(found if len(entry.verdicts) == 1 else f"{name}: {verdict.title}. {found}")
    limits = dict.fromkeys(text for _, verdict in entry.verdicts for text in verdict.limits)
    lines = [tag("p", text) for text in (*said, *limits, *entry.remarks)]
    return tag("div", tag("strong", entry.title), lines, class_=f"verdict {entry.standing}")


def _figure(entry: Entry, *, full: bool) -> Html | None:
    if entry.figure is None:
        return None
    data, kind = entry.figure.png, "png"
    if not full:
        picture, file, kind = Image.open(io.BytesIO(data)), io.BytesIO(), "jpeg"
        picture.thumbnail((_SMALL_WIDTH, 4 * _SMALL_WIDTH))
        picture.save(file, kind, quality=70)
        data = file.getvalue()
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    image = tag("img", src=source, alt="The raw image, the result and the residual")
    reduced = " The picture is reduced and compressed, which hides some noise." * (not full)
    return tag("figure", image, tag("figcaption", entry.figure.caption + reduced))


def _sections(entry: Entry, *, brief: bool = False) -> list[tuple[str, Any]]:
    sections: list[tuple[str, Any]] = []
    if entry.warnings:
        sections.append(("Warnings", tag("ul", [tag("li", text) for text in entry.warnings])))
    if not entry.verdicts:
        return sections
    names = [name if len(entry.verdicts) > 1 else "" for name, _ in entry.verdicts]
    columns = [
        dict(wording.figures(verdict, entry.unit))
        | {"Noise of the raw image": verdict.noise or "none"}
        for _, verdict in entry.verdicts
    ]
    keys = dict.fromkeys(key for column in columns for key in column)
    figures = table(["", *names], ([key, *(c.get(key, "–") for c in columns)] for key in keys))
    sections.append(("Figures", [figures, None if brief else _EXPLAINED]))
    objects = []
    for name, (_, verdict) in zip(names, entry.verdicts, strict=True):
        for label, light in verdict.objects.items():
            sums = number(light.raw, 4), number(light.result, 4), wording.percent_with_noise(light)
            objects.append([*filter(None, [name]), label, f"{light.pixels:,}", *sums])
    if objects:
        header = ["Channel"] * any(names) + ["Label", "Pixels", "Raw", "Result", "Kept"]
        said = "Sums are above the raw image's background. The ± comes from its noise."
        note = tag("p", said, class_="note")
        sections.append(("Light in each object", [table(header, objects), note]))
    return sections


def _history(entry: Entry) -> list[tuple[str, Any]]:
    if entry.error is not None:
        return []
    if not entry.methods:
        return [("Methods", tag("p", "The result carries no record of how it was made."))]
    sections: list[tuple[str, Any]] = [("Methods", [tag("p", entry.methods), tag("p", CITATION)])]
    return sections + [("Recipe", tag("pre", entry.recipe))] * bool(entry.recipe)
