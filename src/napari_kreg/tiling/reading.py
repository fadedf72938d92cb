"""Reading windows of lazy arrays at once, for work that must see one before it picks the next."""

import sys
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da

from napari_kreg.image.windows import Window, scaled
from napari_kreg.instrument.plane import Plane
from napari_kreg.runtime import threads
from napari_kreg.runtime.lattice import Triple
from napari_kreg.tiling.axes import Aligned, Axes, Index

Sources = tuple[Aligned, *tuple[Aligned | None, ...]]  # as in a `Plane`


@dataclass(frozen=True)
class PlaneReader:
    sources: Sources
    axes: Axes
    factor: Triple

    def __call__(self, plane: Index, windows: list[Window]) -> list[Plane]:
        """Windows with steps come without the guide."""
        return self._read(plane, windows, len(self.sources) if windows[0][2].step is None else 2)

    def measurements(self, plane: Index, window: Window) -> Plane:
        """The image and its mask alone."""
        return self._read(plane, [window], 2)[0]

    def _read(self, plane: Index, windows: list[Window], count: int) -> list[Plane]:
        def part(number: int, window: Window) -> Any:
            window = scaled(window, self.factor) if number == 2 else window
            index = self.axes.per_axis(window, slice(None))
            for axis, position in zip(self.axes.looped, plane, strict=True):
                index[axis] = slice(position, position + 1)
            source = self.sources[number]
            return None if source is None else source.read(index)

        parts = [[part(number, window) for number in range(count)] for window in windows]
        lazy = {id(one): one for row in parts for one in row if isinstance(one, da.Array)}
        # Dask's own threads would hang in a forked child, but a cluster's data must be read there.
        is_local = dask.config.get("scheduler", None) is None and not worker_threads()
        values = dask.compute(*lazy.values(), scheduler="synchronous" if is_local else None)
        read, only = dict(zip(lazy, values, strict=True)), (0,) * len(plane)
        return [self.axes.plane(Plane(*(read.get(id(a), a) for a in row)), only) for row in parts]


def worker_threads() -> int | None:
    """The threads of the Dask Distributed worker that runs this task, if one does."""
    distributed: Any = sys.modules.get("distributed")  # slow to import, and a worker has done so
    try:
        return distributed and min(int(distributed.get_worker().state.nthreads), threads.count())
    except (AttributeError, ValueError):
        return None
