"""Read and write arrays piece by piece, so that no file has to fit into memory."""

from __future__ import annotations

import contextlib
import itertools
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from napari_kreg.files import space
from napari_kreg.files.limits import UnreadableError, require_sane
from napari_kreg.image import Image

# Smaller files are simply read.
LAZY_ABOVE_BYTES = 16 * 2**20
_CHUNK_BYTES = 4 * 2**20

Report = Callable[[float], object]


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises on a broken file into one sentence."""
    try:
        yield
    except (UnreadableError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each codec has exception types of its own
        cause = " ".join(str(error).split())[:120].rstrip(".") or type(error).__name__
        raise UnreadableError(
            f"{path.name} is truncated, damaged or not of the type that its name says ({cause})."
        ) from error


@contextlib.contextmanager
def kept_open(file: Any) -> Iterator[tuple[Any, Callable[[object], object]]]:
    """Yield `file`, and a function that keeps it open for as long as the given array lives.

    For formats whose index takes too long to read again for each window.
    """
    try:
        yield file, lambda array: weakref.finalize(array, file.close)
    except BaseException:
        file.close()
        raise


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
class PlaneArray:
    """An array whose first `lead` axes count planes. `read` takes a plane's index and a window."""

    shape: tuple[int, ...]
    dtype: np.dtype
    lead: int
    read: Callable[[tuple[int, ...], tuple[slice, ...]], np.ndarray]
    piece: tuple[int, ...] | None = None  # what is decoded at once, if less than a plane

    @property
    def chunks(self) -> tuple[int, ...]:
        return (1,) * self.lead + (self.piece or self.shape[self.lead :])

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        ranges = [range(n)[part] for n, part in zip(self.shape, index, strict=True)]
        values = np.empty([len(part) for part in ranges], self.dtype)
        for place in np.ndindex(values.shape[: self.lead]):
            plane = tuple(part[i] for part, i in zip(ranges, place, strict=False))
            values[place] = self.read(plane, index[self.lead :])
        return values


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

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        index = (*index, *[slice(None)] * (self.ndim - len(index)))
        lengths = [len(range(n)[part]) for n, part in zip(self.shape, index, strict=True)]
        if not all(lengths):
            return np.empty(lengths, self.dtype)
        long = (part for n, part in zip(self.shape, index, strict=True) if n > 1)
        with reading(self.path):
            window = self.array[tuple(next(long) if n > 1 else slice(1) for n in self.array.shape)]
            if hasattr(window, "compute"):
                window = window.compute(scheduler="synchronous")
        return np.asarray(window, self.dtype).reshape(lengths)

    def as_dask(self) -> Any:
        import dask.array as da

        chunks = da.core.normalize_chunks("auto", self.shape, _CHUNK_BYTES, self.dtype, self.chunks)
        return da.from_array(self, chunks, name=False, getitem=_read, meta=np.empty(0, self.dtype))


def _read(windows: Windows, index: tuple[slice, ...]) -> np.ndarray:
    """Dask fuses later indexing into the getters that it knows, and `Windows` takes only slices."""
    return windows[index]


def opened(image: Image) -> Image:
    """With a reader's `Windows` as a Dask array, on which one can compute."""
    if not isinstance(image.data, Windows):
        return image
    return replace(image, data=image.data.as_dask(), stored=image.data.array)


def open_array(array: Any, path: Path) -> np.ndarray | Windows:
    """The pixels of an array in a file if they are few, and else a way to read them."""
    windows = Windows(array, path, tuple(array.shape))
    require_sane(path, windows.shape, windows.dtype.itemsize, getattr(array, "chunks", None))
    small = np.prod(windows.shape, dtype=float) * windows.dtype.itemsize <= LAZY_ABOVE_BYTES
    return windows[()] if small else windows


def plane_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Chunks that are square pieces of a plane, with any RGB samples kept together."""
    plane = 3 if len(shape) > 2 and shape[-1] <= 4 else 2
    return (1,) * (len(shape) - plane) + tuple(min(n, 512) for n in shape[-plane:])


def store(data: Any, target: Any, report: Report | None = None) -> None:
    """Copy `data` into `target`; a Dask array is computed one chunk at a time."""
    if isinstance(target, RawArray):
        space.reserve(target.path)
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
