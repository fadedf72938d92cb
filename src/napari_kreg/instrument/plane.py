"""The measurements of one plane, or of one volume, and the units that they are solved in."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.image.windows import Window, scaled
from napari_kreg.runtime.lattice import Triple

_RANKED_PIXELS = 1 << 15  # enough for percentiles


class Plane(NamedTuple):
    """(channel, z, y, x) views of the user's arrays. All but the image may broadcast."""

    image: NDArray[Any]
    mask: NDArray[Any] | None = None
    guide: NDArray[Any] | None = None
    sigmas: NDArray[Any] | None = None  # of the noise, if the user gave a map
    filled: NDArray[Any] | None = None  # by an earlier step
    region: NDArray[Any] | None = None  # the only pixels whose result is wanted

    def missing(self) -> NDArray[np.bool_]:
        values = np.ma.getdata(self.image)
        missing = ~np.isfinite(values) if values.dtype.kind == "f" else np.zeros(values.shape, bool)
        if np.ma.is_masked(self.image):
            missing |= np.ma.getmaskarray(self.image)
        if self.mask is not None:
            missing |= np.ma.filled(self.mask, 0).astype(bool, copy=False)
        return missing

    def crop(self, window: Window, factor: Triple = (1, 1, 1)) -> "Plane":
        """A window of each array. Where it leaves the plane, it continues from the far side."""
        mask, sigmas, filled, region = (
            None if array is None else _take(np.broadcast_to(array, self.image.shape), window)
            for array in (self.mask, self.sigmas, self.filled, self.region)
        )
        guide = None if self.guide is None else _take(self.guide, scaled(window, factor))
        return Plane(_take(self.image, window), mask, guide, sigmas, filled, region)


def _take(array: NDArray[Any], window: Window) -> NDArray[Any]:
    sizes = array.shape[1:]
    if all(s.start >= 0 and s.stop <= n for s, n in zip(window, sizes, strict=True)):
        return array[:, *window]
    indices = (np.arange(s.start, s.stop) % n for s, n in zip(window, sizes, strict=True))
    return array[:, *np.ix_(*indices)]


@dataclass(frozen=True)
class Units:
    """The core works on `(value − centre) / scale`, for each channel."""

    centre: NDArray[np.float64]
    scale: NDArray[np.float64]

    @classmethod
    def of(cls, channels: Sequence[NDArray[np.float64]]) -> "Units":
        """The median and a robust range of each channel's values."""
        rows = []
        for values in channels:
            some = values[:: (len(values) // _RANKED_PIXELS) | 1]
            low, centre, high = np.percentile(some, [0.5, 50, 99.5])
            # The second term serves a few bright spots on an empty background.
            scale = max(high - low, np.ptp(values) * (1e-2 if high > low else 1.0)) or 1.0
            rows.append((centre, scale))
        return cls(*np.transpose(rows).reshape(2, -1, 1, 1, 1))

    def to_core(self, values: NDArray[Any], missing: NDArray[np.bool_]) -> NDArray[np.float32]:
        normalised = np.where(missing, self.centre, np.ma.getdata(values)).astype(float, copy=False)
        normalised -= self.centre
        normalised /= self.scale
        # Only an outlier that the sample missed is this far out. Its square must fit a float32.
        return np.clip(normalised, -1e9, 1e9, out=normalised).astype(np.float32, order="C")

    def to_user(self, values: NDArray[np.float32]) -> NDArray[np.float64]:
        result = values * self.scale
        result += self.centre
        return result
