"""Which axis of the user's array is which."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_kreg.instrument.plane import Plane
from napari_kreg.runtime.lattice import Triple, triple

Index = tuple[int, ...]  # of a plane, along the axes that are looped over


@dataclass(frozen=True)
class Axes:
    """The channel axis and up to three spatial axes. The rest are looped over."""

    shape: tuple[int, ...]
    channel: int | None
    spatial: tuple[int, ...]

    @property
    def looped(self) -> tuple[int, ...]:
        used = (self.channel, *self.spatial)
        return tuple(axis for axis in range(len(self.shape)) if axis not in used)

    @property
    def channels(self) -> int:
        return 1 if self.channel is None else self.shape[self.channel]

    @property
    def size(self) -> Triple:
        """The (z, y, x) shape of one plane. A "plane" is a volume if there are three axes."""
        return triple(self.zyx([self.shape[axis] for axis in self.spatial], 1))

    def zyx(self, values: Any, absent: Any) -> tuple[Any, ...]:
        """One value for each spatial axis, extended to three."""
        return (absent,) * (3 - len(self.spatial)) + tuple(values)

    def per_axis(self, zyx: Any, other: Any) -> list[Any]:
        """(z, y, x) values put at the array's own axes, with `other` at the rest."""
        placed = dict(zip(self.spatial, zyx[3 - len(self.spatial) :], strict=True))
        return [placed.get(axis, other) for axis in range(len(self.shape))]

    def planes(self) -> Iterator[Index]:
        return np.ndindex(*(self.shape[axis] for axis in self.looped))

    def plane(self, arrays: Plane, index: Index) -> Plane:
        """One plane of arrays that still have the user's axes."""
        others = (None if a is None else self.view(a, index) for a in arrays[1:])
        return Plane(self.view(arrays.image, index), *others)

    def view(self, array: np.ndarray, plane: Index) -> np.ndarray:
        """One plane as a (channel, z, y, x) view. Looped axes of length 1 are broadcast."""
        channel = () if self.channel is None else (self.channel,)
        ordered = array.transpose(*self.looped, *channel, *self.spatial)
        one = ordered[tuple(i if n > 1 else 0 for i, n in zip(plane, ordered.shape, strict=False))]
        return (one if channel else one[None])[:, *(None,) * (3 - len(self.spatial))]


class Aligned(NamedTuple):
    """An array, perhaps lazy, and the image axis that each of its own axes stands for."""

    array: Any
    axes: tuple[int, ...]

    def read(self, index: list[slice]) -> Any:
        """A window, given for each image axis, with length 1 on the axes that are broadcast."""
        own = zip(self.axes, self.array.shape, strict=True)
        block = self.array[tuple(index[axis] if n > 1 else slice(None) for axis, n in own)]
        block = block.transpose(np.argsort(self.axes).tolist())
        return block[tuple(slice(None) if a in self.axes else None for a in range(len(index)))]
