"""The units that the numerics work in."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_RANKED_PIXELS = 1 << 15  # enough for percentiles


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
