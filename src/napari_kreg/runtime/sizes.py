"""Amounts of memory, in words."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil


def readable(size: float) -> str:
    """A number of bytes, for a message."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


@cache
def available_memory(cgroups: Path = Path("/sys/fs/cgroup")) -> int:
    """The machine's, or less if a container or a cluster's job has a quota."""
    limits, groups = [psutil.virtual_memory().total], [Path()]
    with suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
        groups += [Path(line.split(":", 2)[-1].lstrip("/")) for line in lines]
    for group in {above for own in groups for above in (own, *own.parents)}:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # not every group has one, or it says "max"
                limits.append(int((cgroups / file).read_text()))
    return min(limits)
