"""Which files an image is read from, and whether writing another would change one of them."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from napari_kreg.files import formats


def members(path: Path) -> list[Path]:
    """`path`, then the other files of its set. No pixel is read, and a broken file has none."""
    found: list[Path] = []
    # Whatever is wrong with the file is reported when it is read.
    with contextlib.suppress(Exception):
        kind = formats.kind(path)
        if kind in ("tiff.reading", "hdf5"):
            found.extend(formats.module(path).linked_files(path))
        elif kind == "ome.ngff":
            found += [part for part in path.glob("*") if part.is_symlink()]
        found += formats.companions(path)
    others = {part.resolve(): part for part in found if part.exists()}
    others.pop(path.resolve(), None)
    return [path, *sorted(others.values())]


def harmful_outputs(inputs: Iterable[Path], outputs: Iterable[Path]) -> list[Path]:
    """The outputs that are an input, lie inside one, or are a Zarr store that holds one."""
    protected = _identities(inputs)
    holders = _identities(
        parent for path in protected.values() for parent in path.resolve().parents
    )

    def is_harmful(target: Path) -> bool:
        touched = _identities([target, *target.parents]).keys() & protected.keys()
        return bool(touched or _identities([target]).keys() & holders.keys())

    return [output for output in outputs if is_harmful(output.resolve())]


def _identities(paths: Iterable[Path]) -> dict[tuple[int, int], Path]:
    """Files and stores by device and inode, which sees through links and case-blind names."""
    found = {}
    for path in set(paths):
        if path.exists() and not formats.is_folder(path):
            status = path.stat()
            # Some network drives number no files.
            number = status.st_ino or hash(os.path.normcase(path.resolve()))
            found[status.st_dev, number] = path
    return found
