"""Split an image into the windows around its missing pixels, without loading all of it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.fills.simulation import REACH
from napari_kreg.analysis.layout import Layout
from napari_kreg.image import windows
from napari_kreg.image.windows import Window
from napari_kreg.resolve import Scene
from napari_kreg.runtime.progress import report

_CELL_SIDE = {2: 512, 3: 96}


@dataclass(frozen=True)
class Cell:
    """The box around the missing pixels of one part of one frame."""

    frame: Window
    box: Window
    count: int


@dataclass(frozen=True)
class Surroundings:
    """A cell with its surroundings. The arrays are (channels, *spatial axes)."""

    index: Window
    values: np.ndarray
    missing: np.ndarray
    own: np.ndarray
    """The missing pixels that belong to the cell; the others belong to its neighbours."""


class Holes:
    """An image and its mask, as `inpaint` takes them."""

    def __init__(self, scene: Scene) -> None:
        self.image, self.mask, self.layout = scene.image, scene.whole_mask, Layout.of(scene.axes)
        self.spacing = scene.spacing
        self.margin = REACH[len(self.layout.spatial)]

    def cuts(self) -> list[list[slice]]:
        """Each spatial axis, in parts of about equal size."""
        shape = self.layout.spatial_shape
        return [windows.equal_cuts(n, _CELL_SIDE[len(shape)]) for n in shape]

    def cells(self) -> Iterator[Cell]:
        parts = itertools.product(*self.cuts())
        for frame, part in itertools.product(self.layout.frames(), parts):
            report()
            _, missing = self.layout.read(self.image, self.mask, self.layout.within(frame, part))
            for box in ndimage.find_objects(missing.any(axis=0).view(np.uint8)):
                yield Cell(frame, windows.moved(box, windows.start_of(part)), int(missing.sum()))

    def window(self, cell: Cell) -> Surroundings:
        """The cell with enough room around it to lay a copy of its largest hole beside it."""
        shape = self.layout.spatial_shape
        least = margin = self.margin
        while True:
            piece = windows.Piece.of(cell.box, margin, shape)
            index = self.layout.within(cell.frame, piece.around)
            values, missing = self.layout.read(self.image, self.mask, index)
            own = np.zeros_like(missing)
            own[:, *piece.inner] = missing[:, *piece.inner]
            if missing.shape[1:] == shape:
                break
            deepest = depth(missing)[own].max()
            if margin >= 3 * deepest + least / 2:
                break
            margin = int(min(3 * deepest, 2 * margin) + least)
        return Surroundings(index, values, missing, own)


def depth(missing: np.ndarray, spacing: Sequence[float] | None = None) -> np.ndarray:
    """Each pixel's distance to a known one of its channel, in units of the finest spacing."""
    sampling = None if spacing is None else np.divide(spacing, min(spacing))
    result = np.empty(missing.shape)
    for channel, holes in enumerate(missing):
        if channel and np.array_equal(holes, missing[channel - 1]):
            result[channel] = result[channel - 1]
        elif holes.all():
            result[channel] = max(holes.shape)
        else:
            result[channel] = ndimage.distance_transform_edt(holes, sampling)
    return result
