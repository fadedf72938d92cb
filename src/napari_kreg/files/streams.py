"""Read and write arrays piece by piece, so that no file has to fit into memory.

A reader's array holds absolute paths, and opens its file for each window. So it can be sent to
another process, and the file can be replaced between reads, which Windows refuses while it is open.
"""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from napari_kreg.files import atomic, limits
from napari_kreg.image import Axis, Image
from napari_kreg.image.windows import Window

# Smaller files are simply read.
LAZY_ABOVE_BYTES = 16 * 2**20
_CHUNK_BYTES = 4 * 2**20

Report = Callable[[float], object]


class Parsed:
    """What `parse(path, *arguments)` gives, for a file whose index is too slow to read each time.

    It is not pickled: each process parses the file once, and again if it has changed. `known` is
    the result, if that is at hand.
    """

    def __init__(self, parse: Callable[..., Any], path: Path, *arguments: Any, known: Any = None):
        self._parse, self._path, self._arguments = parse, path, arguments
        self._result, self._version = known, None if known is None else self._file_version()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _parsed_in_this_process, (self._parse, self._path, *self._arguments)

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Any]:
        """To one thread at a time: few libraries are safe among more."""
        with self._lock:
            if (version := self._file_version()) != self._version:
                self._result, self._version = self._parse(self._path, *self._arguments), version
            yield self._result

    def _file_version(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_mtime_ns, status.st_size


@functools.lru_cache(maxsize=8)
def _parsed_in_this_process(*how: Any) -> Parsed:
    """A worker may be sent the same array with each task."""
    return Parsed(*how)


@dataclass(frozen=True)
class RawArray:
    """An uncompressed array inside a file.

    Each access maps the file anew, because a lasting map would keep every page that was ever
    touched in the process's memory.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0
    order: Literal["C", "F"] = "C"

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(self._map("r")[index])

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._map("r+")[index] = values

    def _map(self, mode: Literal["r", "r+"]) -> np.memmap:
        return np.memmap(self.path, self.dtype, mode, self.offset, self.shape, self.order)


@dataclass(frozen=True)
class DecodedArray:
    """An array whose windows come from `read`. `chunks` is what has to be decoded at once."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Window], Any]
    chunks: tuple[int, ...] | None = None

    def __getitem__(self, window: Window) -> Any:
        return self.read(window)


def by_planes(
    shape: tuple[int, ...],
    dtype: np.dtype,
    lead: int,
    read: Callable[[tuple[int, ...], Window], np.ndarray],
    piece: tuple[int, ...] | None = None,
) -> DecodedArray:
    """An array whose first `lead` axes count planes. `read` takes a plane's index and a window.

    `piece` is what is decoded at once, if less than a plane.
    """

    def planes(window: Window) -> np.ndarray:
        ranges = [range(n)[part] for n, part in zip(shape, window, strict=True)]
        values = np.empty([len(part) for part in ranges], dtype)
        for place in np.ndindex(values.shape[:lead]):
            plane = tuple(part[i] for part, i in zip(ranges, place, strict=False))
            values[place] = read(plane, window[lead:])
        return values

    return DecodedArray(shape, dtype, planes, (1,) * lead + (piece or shape[lead:]))


@dataclass(frozen=True)
class Windows:
    """An array that reads what is asked of it at once, and keeps nothing, as a Zarr array does.

    Tiles are given this and not a Dask array, whose chunks would wait in memory for the last
    tile that needs them. `shape` is that of `array`, perhaps less axes of one pixel.
    """

    array: Any
    path: Path
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.array.dtype).newbyteorder("=")

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def chunks(self) -> tuple[int, ...]:
        own = getattr(self.array, "chunksize", None) or getattr(self.array, "chunks", None)
        return tuple(own) if own and len(own) == self.ndim else plane_chunks(self.shape)

    def __getitem__(self, index: Window) -> np.ndarray:
        index = (*index, *[slice(None)] * (self.ndim - len(index)))
        lengths = [len(range(n)[part]) for n, part in zip(self.shape, index, strict=True)]
        if not all(lengths):
            return np.empty(lengths, self.dtype)
        long = (part for n, part in zip(self.shape, index, strict=True) if n > 1)
        with limits.reading(self.path):
            window = self.array[tuple(next(long) if n > 1 else slice(1) for n in self.array.shape)]
            if hasattr(window, "compute"):
                window = window.compute(scheduler="synchronous")
            return np.asarray(window, self.dtype).reshape(lengths)


def _read(windows: Windows, index: Window) -> np.ndarray:
    """Dask fuses later indexing into the getters that it knows, and `Windows` takes only slices."""
    return windows[index]


def opened(image: Image) -> Image:
    """With any `Windows` as a Dask array, on which one can compute."""
    if not isinstance(image.data, Windows):
        return image
    import dask.array as da

    windows, dtype = image.data, image.data.dtype
    chunks = da.core.normalize_chunks("auto", windows.shape, _CHUNK_BYTES, dtype, windows.chunks)
    data = da.from_array(windows, chunks, name=False, getitem=_read, meta=np.empty(0, dtype))
    return replace(image, data=data, stored=windows.array)


def image_of(array: Any, path: Path, axes: Iterable[Axis | str], **fields: Any) -> Image:
    """An image of an array in a file: with its pixels if they are few, and else lazy."""
    windows = Windows(array, path, tuple(array.shape))
    limits.require_sane(path, windows.shape, windows.dtype.itemsize, getattr(array, "chunks", None))
    small = np.prod(windows.shape, dtype=float) * windows.dtype.itemsize <= LAZY_ABOVE_BYTES
    named = tuple(Axis(axis) if isinstance(axis, str) else axis for axis in axes)
    return opened(Image(windows[()] if small else windows, named, **fields))


def plane_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Chunks that are square pieces of a plane, with any RGB samples kept together."""
    plane = 3 if len(shape) > 2 and shape[-1] <= 4 else 2
    return (1,) * (len(shape) - plane) + tuple(min(n, 512) for n in shape[-plane:])


def store(data: Any, target: Any, report: Report | None = None) -> None:
    """Copy `data` into `target`; a Dask array is computed one chunk at a time."""
    if isinstance(target, RawArray):
        atomic.reserve(target.path)
    if isinstance(data, np.ndarray):
        target[...] = data
        return
    done = itertools.count(1)
    total = data.npartitions

    class Counted:
        def __setitem__(self, index: Any, values: np.ndarray) -> None:
            target[index] = values
            if report:
                report(next(done) / total)

    # A restoration uses all cores within a tile, and its memory budget is for one tile.
    data.store(Counted(), lock=False, scheduler="synchronous")
