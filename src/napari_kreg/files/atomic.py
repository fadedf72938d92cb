"""Make an output appear whole or not at all, also when the disk fills up."""

import contextlib
import errno
import io
import os
import platform
import re
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil

from napari_kreg.runtime import advice

# The machine is part of the name because a process id means nothing across a shared disk.
# The name is short, since Windows limits a path to 260 characters.
_PREFIX = f".napari-kreg-{zlib.crc32(platform.node().encode()) % 2**24:06x}-"
_CAUSES = {
    errno.ENOSPC: "there is no space left on its disk",
    errno.EDQUOT: "your quota of disk space is used up",
    errno.EFBIG: "it is too large for its disk, or for the limit on a file's size",
}
_CUT_SHORT = re.compile(r"\d+ requested and \d+ written")  # NumPy's words, without a cause


@contextlib.contextmanager
def staged(target: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write to. On success it becomes `target`, and files beside it follow."""
    # Not mkdtemp: on Windows, what is made in its folder stays readable to the owner alone.
    scratch = target.parent / f"{_PREFIX}{os.getpid()}-{secrets.token_hex(2)}"
    draft = scratch / target.name
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(target.parent)
        scratch.mkdir()
        yield draft
        # The output itself moves last: once it is there, so are its companions.
        written = sorted(scratch.iterdir(), key=lambda path: path == draft)
        for path in filter(Path.is_file, written):
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        if not overwrite and os.path.lexists(target):
            raise FileExistsError(f"{target} exists; {advice.of('overwrite')} to replace it.")
        _move_all(written, target)
    except OSError as error:
        _raise_if_full(error, target)
        if scratch.name in str(error.filename):
            raise OSError(error.errno, f"{target} cannot be written: {error.strerror}.") from error
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move_all(drafts: list[Path], target: Path) -> None:
    """All or none. Windows replaces no file that another program has open."""
    moves: list[tuple[Path, Path]] = []
    for draft in drafts:
        place = target.with_name(draft.name)
        # A last file is replaced in one step. No system call does that to a folder with content.
        if os.path.lexists(place) and (draft.is_dir() or place != target):
            moves.append((place, draft.with_name(f"~{draft.name}")))
        moves.append((draft, place))
    with contextlib.ExitStack() as undo:
        try:
            for source, destination in moves:
                source.replace(destination)
                undo.callback(destination.replace, source)
        except PermissionError as error:
            undo.close()
            kept = drafts[0].parent.replace(target.with_name(f"unsaved-{secrets.token_hex(2)}"))
            raise PermissionError(
                f"{target} cannot be replaced: close the program that has it open, or check that "
                f"you may change it. The new result is kept in {kept}."
            ) from error
        undo.pop_all()


def _remove_abandoned(folder: Path) -> None:
    """Clear what a killed run on this machine left behind."""
    for path in folder.glob(f"{_PREFIX}*"):
        owner = path.name.removeprefix(_PREFIX).partition("-")[0]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(path, ignore_errors=True)


def _raise_if_full(error: OSError, target: Path) -> None:
    """Name the output and the cause, and not the draft that was being written."""
    if error.errno in _CAUSES:
        number, cause = error.errno, _CAUSES[error.errno]
    elif _CUT_SHORT.search(str(error)):
        number, cause = errno.ENOSPC, "its disk has no space left, or takes no file so large"
    else:
        return
    remedy = "free some space, or write it to another disk"
    raise OSError(number, f"{target} cannot be written: {cause}; {remedy}.") from error


def require_space(path: Path, size: int) -> None:
    """Fail now, and not after the hours that a lazy result may take."""
    free = shutil.disk_usage(path.parent).free
    if size > free:
        raise OSError(
            f"The output needs {size / 1e9:.3g} GB of disk space, but only {free / 1e9:.3g} GB are "
            "free; write it to another disk."
        )


def reserve(path: Path) -> None:
    """Claim a file's holes: a disk that fills up under a memory map ends the process at once."""
    if not hasattr(os, "posix_fallocate"):
        return
    with path.open("r+b") as file:
        try:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
        except OSError as error:
            if error.errno in _CAUSES:  # any other says that this file system cannot
                raise


class Patient:
    """Keeps the first failure to write, so that a library can finish what it has begun."""

    _failure: OSError | None = None

    @contextlib.contextmanager
    def holding_back(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = self._failure or error.with_traceback(None)

    @contextlib.contextmanager
    def checked(self, report: Callable[[float], object] | None) -> Iterator[Callable[..., None]]:
        """Raises the failure at the next report or at the end, instead of any that followed."""

        def check(share: float | None = None) -> None:
            if self._failure is not None:
                raise self._failure
            if report and share is not None:
                report(share)

        try:
            yield check
        finally:
            check()


class PatientFile(io.FileIO, Patient):
    """For HDF5, which crashes when it closes a file that it could not write."""

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        with self.holding_back():
            while len(rest) and self._failure is None:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self.holding_back():
            return super().truncate(size)
        return 0
