"""Destriping the planes of an array."""

import math
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_kreg.instrument.sheet import Sheet, computed
from napari_kreg.method.destriping import shared
from napari_kreg.method.destriping.frame import Frame
from napari_kreg.method.destriping.patterns import Look, Pattern, without
from napari_kreg.method.destriping.search import Measured, glance, measure
from napari_kreg.runtime import progress
from napari_kreg.runtime.dtypes import float_dtype

Patterns = tuple[Pattern, ...]

LEAST_MEMORY = 16e6  # for the windows that are worked on
_MOST_POOLED = 2**28  # pixels; of more frames than that, some from all over the stack will do
_STRONGEST = 1e3  # more would change nothing
_GLANCED_FRAMES, _GLANCED_POOL, _GLANCED_SIDE = 3, 16, 1024


@dataclass(frozen=True)
class Stack:
    """An array and its mask, perhaps lazy, as (channel, *others, row, column)."""

    image: Any
    mask: Any
    memory: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.image.shape[-2:]

    @property
    def frames(self) -> int:
        return math.prod(self.image.shape[1:-2])

    @property
    def holds_a_plane(self) -> bool:
        """Whether there is room for one, with its mask and its result."""
        size = self.image.dtype.itemsize + 1 + float_dtype(self.image.dtype).itemsize
        return bool(size * math.prod(self.shape) <= self.memory / 2)

    def spread(self, channel: int, most: int) -> Iterator[tuple[int, ...]]:
        """The indices of at most so many frames from all over the stack."""
        for number in np.linspace(0, self.frames - 1, min(most, self.frames)).round().astype(int):
            yield channel, *map(int, np.unravel_index(number, self.image.shape[1:-2]))

    def frame(self, index: tuple[Any, ...]) -> Frame:
        read = computed if self.holds_a_plane else lambda array: array
        return Frame(read(self.image[index]), None if self.mask is None else read(self.mask[index]))

    def pooled(self, channel: int) -> list[Sheet]:
        """What stands for all frames of a channel."""
        pixels = math.prod(self.shape)
        room = int(self.memory / 4 / (shared.BYTES_PER_PIXEL * pixels))
        is_lazy = hasattr(self.image, "compute")
        if room < 2 or (self.frames <= shared.MOST_GROUPS and not is_lazy):
            indices = self.spread(channel, shared.MOST_GROUPS)
            masks = self.mask is not None
            frames = (Frame(self.image[i], self.mask[i] if masks else None) for i in indices)
            return [f.sheet for f in frames if next(f.sheet.samples(), None) is not None]
        pool = shared.Pool(self.shape, min(room, shared.MOST_GROUPS))
        for index in self.spread(channel, max(_MOST_POOLED // pixels, shared.MOST_GROUPS)):
            progress.report()
            pool.add(self.frame(index).sheet)
        return pool.sheets()


class Destriper:
    """Stripes are measured along `axes` of the planes. `given` has shared patterns by channel.

    A `strength` under 1 removes that share of what was measured; one over 1 takes more for stripes.
    A lazy result calls `say` with what was measured in each plane.
    """

    def __init__(
        self,
        stack: Stack,
        axes: Sequence[int],
        given: Sequence[Patterns] | None,
        strength: float,
        say: Callable[[Measured], object],
    ) -> None:
        self._stack, self._axes, self._strength, self._say = stack, axes, strength, say
        self._share = min(strength, 1)
        self._how = axes, stack.memory / 3, min(max(strength, 1), _STRONGEST)
        self._shared = dict(enumerate(given or ()))
        self._last: tuple[tuple[int, ...], Frame, Measured] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self._stack, self._axes, None, self._strength, self._say
        return type(self), arguments, {"_shared": self._shared}

    def in_memory(self, order: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The result, whose axes lie in memory in this order, and what each plane had."""
        image, planes = self._stack.image, self._stack.image.shape[:-2]
        found: Any = np.empty(planes, object)
        frames = {}
        pooled = min(self._stack.frames, shared.MOST_GROUPS) * (self._stack.frames > 1)
        share = pooled / (pooled + self._stack.frames)
        with progress.part(0, share, "Measuring what the frames share", named=True):
            for channel in progress.counted(range(len(image))):
                self.shared(channel)
        with progress.part(share, 1):
            for done, index in enumerate(np.ndindex(planes)):
                with progress.step(done, found.size, "Removing stripes"):
                    frames[index] = self._stack.frame(index)
                    found[index] = self.measured(frames[index], index[0])
        # Only now, so that the result and the working arrays do not add up.
        result = np.empty([image.shape[axis] for axis in order], float_dtype(image.dtype))
        result = result.transpose(np.argsort(order))
        for index, frame in frames.items():
            frame.write(found[index].patterns, self._share, frame.sheet.whole, result[index])
        return result, found

    def shared(self, channel: int) -> Patterns:
        if channel not in self._shared:
            sheets = self._stack.pooled(channel) if self._stack.frames > 1 else []
            self._shared[channel] = shared.shared_patterns(sheets, *self._how)
        return self._shared[channel]

    def measured(self, frame: Frame, channel: int) -> Measured:
        """The shared patterns that the frame shows, and then its own."""
        sheet, common = frame.sheet.held(), []
        for pattern in self.shared(channel):
            if shared.shows(sheet, pattern):
                sheet = without(sheet, pattern)
                common.append(pattern)
        own = measure([sheet], *self._how)
        return Measured((*common, *own.patterns), own.remaining, len(common))

    def lazily(self) -> Any:
        """A Dask array with a task for each plane, or for each band of a large one."""
        import dask.array as da  # slow to import

        image, (height, width) = self._stack.image, self._stack.shape
        rows = height if self._stack.holds_a_plane else max(int(self._stack.memory / 64 / width), 1)
        chunks = da.core.normalize_chunks((*[1] * (image.ndim - 2), rows, width), image.shape)
        meta = np.empty((0,) * image.ndim, float_dtype(image.dtype))
        name = f"destripe-{uuid.uuid4().hex}"
        return da.map_blocks(self._block, name=name, chunks=chunks, dtype=meta.dtype, meta=meta)

    def _block(self, block_info: Any = None) -> np.ndarray:
        *places, rows, columns = block_info[None]["array-location"]
        index = tuple(start for start, _ in places)
        with self._lock:  # one plane at a time, which holds memory to the budget
            if self._last is None or self._last[0] != index:
                self._last = None
                self.shared(index[0])
                frame = self._stack.frame(index)
                self._last = index, frame, self.measured(frame, index[0])
            _, frame, found = self._last
            if self._stack.holds_a_plane:
                self._last = None
            out = np.empty(block_info[None]["chunk-shape"], block_info[None]["dtype"])
            box = slice(*rows), slice(*columns)
            frame.write(found.patterns, self._share, box, out[(0,) * len(index)])
        if rows[0] == 0:
            self._say(found)
        return out


def glance_at(stack: Stack) -> Look | None:
    """The first pattern that shows in the middle of a few frames, alone or together."""
    box = Sheet.of(np.broadcast_to(0, stack.shape)).middle(_GLANCED_SIDE)
    stack = Stack(stack.image[..., *box], None, stack.memory)
    for channel in range(len(stack.image)):
        for index in stack.spread(channel, _GLANCED_FRAMES):
            progress.report()
            if look := glance([stack.frame(index).sheet], stack.memory):
                return look
        if stack.frames > _GLANCED_FRAMES:
            pool = shared.Pool(stack.shape, 2)
            for index in stack.spread(channel, _GLANCED_POOL):
                pool.add(stack.frame(index).sheet)
            if len(sheets := pool.sheets()) > 1 and (look := glance(sheets, stack.memory)):
                return look
    return None
