"""The disk cache's files. This builds on numba's private classes."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_OVERRIDDEN = {
    FunctionCache: ("_index_key", "load_overload", "save_overload", "flush"),
    IndexDataCacheFile: ("save", "load"),
}


class SourceCache(FunctionCache):
    """Valid while no compiled source changes. Whatever goes wrong with it only costs time."""

    def __init__(self, function: Callable[..., Any], fingerprint: str) -> None:
        super().__init__(function)
        # Were one of these renamed, numba would go round this class, and could load stale code.
        for owner, names in (*_OVERRIDDEN.items(), (self, ("_cache_file",))):
            for name in names:
                getattr(owner, name)
        stamp = self._impl.locator.get_source_stamp(), fingerprint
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

    def __init__(self, path: str, name: str, stamp: Any) -> None:
        super().__init__(path, name, stamp)
        self._label = stamp

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._label, key, data))

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[2] if found and found[:2] == (self._label, key) else None
