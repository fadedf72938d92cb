"""A full disk, under whatever library was writing."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_CAUSES = {
    errno.ENOSPC: "there is no space left on its disk",
    errno.EDQUOT: "your quota of disk space is used up",
    errno.EFBIG: "it is too large for its disk, or for the limit on a file's size",
}
_CUT_SHORT = re.compile(r"\d+ requested and \d+ written")  # NumPy's words, without a cause


@contextlib.contextmanager
def explained(target: Path) -> Iterator[None]:
    """Name the output and the cause, and not the draft that was being written."""
    try:
        yield
    except OSError as error:
        if error.errno in _CAUSES:
            number, cause = error.errno, _CAUSES[error.errno]
        elif _CUT_SHORT.search(str(error)):
            number, cause = errno.ENOSPC, "its disk has no space left, or takes no file so large"
        else:
            raise
        advice = "free some space, or write it to another disk"
        raise OSError(number, f"{target} cannot be written: {cause}; {advice}.") from error


def require(folder: Path, size: int) -> None:
    """Fail now, and not after the hours that a lazy result may take."""
    free = shutil.disk_usage(folder).free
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
