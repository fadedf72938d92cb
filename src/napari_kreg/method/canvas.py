"""The periodic canvas that a tile is solved on: the tile, and a margin that nothing observes."""

from typing import Literal

import numpy as np

from napari_kreg.instrument.operators.fourier import fast_length
from napari_kreg.method.plan import Plan
from napari_kreg.runtime.lattice import Triple, triple

_HAZE_MARGIN = (3, 16, 16)


class Canvas:
    """For a tile of `size` whose first pixel is at `origin` in its plane.

    Blur runs round the edge of a periodic plane, but patches do not. A tile that spans that edge
    is rolled so that the edge becomes the canvas's own, and is treated as it is without tiles.
    """

    def __init__(self, size: Triple, origin: Triple, plan: Plan) -> None:
        self._factor = plan.factor
        self._margins = np.array(margins(size, psf_reach(plan), plan.periodic))
        self._tile, self._roll, frame, first = [], [], [], []
        axes = zip(size, origin, plan.period, self._margins.tolist(), plan.factor, strict=True)
        for length, start, period, (before, after), factor in axes:
            full, edge = before + length + after, -start % period if period else 0
            if not 0 < edge < length:
                roll, wanted, corner = 0, (before, before + length), start - before
            elif start < 0:
                roll, wanted, corner = before + edge, (0, length - edge), 0
            else:
                roll, wanted, corner = before + edge, (full - edge, full), period - full
            self._roll.append(roll)
            self._tile.append(slice(before * factor, (before + length) * factor))
            frame.append(slice(wanted[0] * factor, wanted[1] * factor))
            first.append(corner * factor)
        self.frame, self.origin = tuple(frame), triple(first)  # in pixels of the result

    def place(
        self,
        tile: np.ndarray,
        factor: Triple = (1, 1, 1),
        mode: Literal["constant", "edge"] = "constant",
    ) -> np.ndarray:
        """A (channel, z, y, x) array, with `factor` pixels to each of the tile's, on the canvas."""
        padded = np.pad(tile, [(0, 0), *(self._margins * np.c_[list(factor)])], mode)
        return _rolled(padded, -np.multiply(self._roll, factor))

    def crop(self, result: np.ndarray) -> np.ndarray:
        """The tile's part of a result."""
        return _rolled(result, np.multiply(self._roll, self._factor))[:, *self._tile]


def _rolled(array: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return np.roll(array, shift, (1, 2, 3)) if shift.any() else array


def psf_reach(plan: Plan) -> Triple:
    """How many input pixels away the PSFs still carry light that has any detail.

    That is all but a ten-thousandth of it, less the far haze of a PSF with a narrow core. What
    the haze brings in from beyond, a margin of this width can stand for. A wide field has as much
    light in every plane, so none of its depth is left out: top and bottom would then share their
    margin, and the conflict shows as a false sheet of light between them.
    """
    reach = np.zeros(3)
    for psf in set(plan.instrument.psfs):
        for axis, others in enumerate(((1, 2), (0, 2), (0, 1))):
            profile = np.abs(psf.values).sum(axis=others)
            core = _radius(profile, 0.5)
            radius = min(_radius(profile, 1 - 1e-4), max(_HAZE_MARGIN[axis], 4 * core))
            reach[axis] = max(reach[axis], radius)
    return triple(np.ceil(reach / plan.factor))


def _radius(profile: np.ndarray, share: float) -> int:
    """The distance from the centre within which this share of the profile lies."""
    by_distance = np.bincount(np.abs(np.arange(len(profile)) - len(profile) // 2), profile)
    return int(np.searchsorted(np.cumsum(by_distance), share * profile.sum()))


def margins(size: Triple, reach: Triple, periodic: tuple[bool, ...]) -> list[tuple[int, int]]:
    """The unobserved margin before and after each axis, in input pixels."""
    widths = []
    for axis, (length, radius, wraps) in enumerate(zip(size, reach, periodic, strict=True)):
        most = max(length // 2, 8) if axis else max(length, 16)
        before = 0 if wraps or length == 1 else min(radius, most)
        full = fast_length(length + 2 * before) if before and axis else length + 2 * before
        widths.append((before, full - length - before))
    return widths
