"""The other files that are read along with an image's own."""

from __future__ import annotations

import contextlib
import glob
from pathlib import Path
from xml.etree import ElementTree

from napari_kreg.files import formats


def members(path: Path) -> list[Path]:
    """`path`, then the other files of its set. No pixel is read, and a broken file has none."""
    found: list[Path] = []
    # Whatever is wrong with the file is reported when it is read.
    with contextlib.suppress(Exception):
        kind = formats.kind(path)
        if kind == "tiff.reading":
            for name in {path, path.resolve()}:  # a link's set may lie beside its target
                found += _named_alike(name)
                found += _linked_in_tiff(name)
        elif kind == "hdf5":
            found += formats.module(path).linked_files(path)
        elif kind == "ome.ngff":
            found += [part for part in path.glob("*") if part.is_symlink()]
        found += formats.companions(path)
    others = {part.resolve(): part for part in found if part.exists()}
    others.pop(path.resolve(), None)
    return [path, *sorted(others.values())]


def _named_alike(path: Path) -> list[Path]:
    """Micro-Manager's sets, which are held together by their names."""
    for mark in ("_MMStack", "NDTiffStack"):
        prefix, found, _ = path.name.partition(mark)
        if found:
            return [
                *path.parent.glob(f"{glob.escape(prefix)}{mark}*"),
                path.parent / "NDTiff.index",
            ]
    return []


def _linked_in_tiff(path: Path) -> list[Path]:
    from napari_kreg.files.tiff.reading import ome_text

    text, holder = ome_text(path)
    if text is None:
        return []
    links = ElementTree.fromstring(text).iterfind(".//{*}UUID[@FileName]")
    return [holder, *(path.parent / name for name in {link.attrib["FileName"] for link in links})]
