"""numba's disk cache, made safe across upgrades and on full disks.

numba checks only the file of the function that it loads, although the machine code has helpers
and constants from other files built in.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from napari_kreg.runtime.warning import warn_once

COMPILED_SOURCES = (
    "method/guides/cosine.py", "method/guides/kriging.py", "method/guides/low_rank.py",
    "method/guides/smooth.py", "method/kernels/*.py", "method/patches/*.py",
    "method/series/warping.py", "instrument/operators/convolution.py",
    "instrument/operators/fourier.py", "runtime/*.py",
)  # fmt: skip


@cache
def fingerprint() -> str:
    """A hash of every source that compiled code can be built from."""
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for pattern in COMPILED_SOURCES:
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def use_disk_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """If any cache folder is writable, and numba still has the private names that this needs."""
    try:
        from napari_kreg.runtime.cache_files import SourceCache

        if not hasattr(dispatcher, "_cache"):
            raise AttributeError("_cache")
        dispatcher._cache = SourceCache(function, fingerprint())
    except (RuntimeError, OSError):
        pass
    except (ImportError, AttributeError, TypeError):
        warn_once(
            f"cannot keep compiled code on disk with numba {numba.__version__}, so the first "
            "result after each start takes longer"
        )
