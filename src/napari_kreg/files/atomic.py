"""Make an output appear whole or not at all."""

from __future__ import annotations

import contextlib
import os
import platform
import secrets
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from napari_kreg.files import space
from napari_kreg.runtime import advice

# The machine is part of the name because a process id means nothing across a shared disk.
_PREFIX = f".napari-kreg-partial-{zlib.crc32(platform.node().encode()):08x}-"


@contextlib.contextmanager
def staged(target: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write to. On success it becomes `target`, and files beside it follow."""
    with space.explained(target), _staged(target, overwrite) as draft:
        yield draft


@contextlib.contextmanager
def _staged(target: Path, overwrite: bool) -> Iterator[Path]:
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(target.parent)
    # Not mkdtemp: on Windows, what is made in its folder stays readable to the owner alone.
    scratch = target.parent / f"{_PREFIX}{os.getpid()}-{secrets.token_hex(4)}"
    scratch.mkdir()
    try:
        draft = scratch / "new" / target.name
        draft.parent.mkdir()
        yield draft
        # The output itself moves last: once it is there, so are its companions.
        written = sorted(draft.parent.iterdir(), key=lambda path: path == draft)
        for path in written:
            _flush(path)
        if not overwrite and os.path.lexists(target):
            raise FileExistsError(f"{target} exists; {advice.of('overwrite')} to replace it.")
        for path in written:
            _move(path, target.with_name(path.name), scratch / "old")
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _flush(path: Path) -> None:
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def _move(new: Path, target: Path, aside: Path) -> None:
    if not (new.is_dir() and os.path.lexists(target)):
        new.replace(target)
        return
    # No system call replaces a folder that has content.
    try:
        target.replace(aside)
        new.replace(target)
    finally:
        if not os.path.lexists(target):
            aside.replace(target)


def _remove_abandoned(folder: Path) -> None:
    """Clear what a killed run on this machine left behind."""
    for path in folder.glob(f"{_PREFIX}*"):
        owner = path.name.removeprefix(_PREFIX).partition("-")[0]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(path, ignore_errors=True)
