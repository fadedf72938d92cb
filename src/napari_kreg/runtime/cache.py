"""numba's disk cache, made safe across upgrades and on full disks.

numba checks only the file of the function that it loads, although the machine code has helpers
and constants from other files built in.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

COMPILED_SOURCES = (
    "method/guides/*.py", "method/kernels/*.py", "method/patches/*.py", "method/solvers/*.py",
    "method/objective.py", "method/scales.py", "instrument/operators/*.py", "runtime/*.py",
)  # fmt: skip


@cache
def fingerprint() -> str:
    """A hash of every source that compiled code can be built from."""
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for pattern in COMPILED_SOURCES:
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class SourceCache(FunctionCache):
    """Valid while no compiled source changes. Whatever goes wrong with it only costs time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), fingerprint()
        self._cache_file = _LabelledFiles(self.cache_path, self._impl.filename_base, stamp)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # numba adds a hash of the closure, which differs between runs. The stamp covers it.
        return sig, codegen.magic_tuple()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            return super().load_overload(sig, target_context)
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _LabelledFiles(IndexDataCacheFile):
    """Each data file says what it was built from.

    numba writes its index first. If the disk then fills, the new index names the old code.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[2] if found and found[:2] == (self._source_stamp, key) else None
