"""The user's own linear operator."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.operators.base import Operator
from napari_kreg.runtime.jit import Array


@dataclass(frozen=True)
class External(Operator):
    """A SciPy or PyLops `LinearOperator` on flattened images, times `gain`.

    The operator sees the core's layout transposed by `order`, which is the user's layout. The
    real and imaginary parts of a complex measurement count as two measurements.
    """

    operator: Any
    shape: tuple[int, ...]
    order: tuple[int, ...] = (0, 1, 2, 3)
    gain: float = 1.0

    def forward(self, image: Array, out: Array | None = None) -> Array:
        measurements = self.operator.matvec(image.transpose(self.order).astype(np.float64).ravel())
        return (self.as_real(measurements) * self.gain).astype(np.float32)

    def adjoint(self, measurements: Array, out: Array | None = None) -> Array:
        values: np.ndarray = measurements.astype(np.float64).view(self._dtype)
        image = np.real(self.operator.rmatvec(values)) * self.gain
        image = image.reshape([self.shape[axis] for axis in self.order])
        return np.ascontiguousarray(image.transpose(np.argsort(self.order)), np.float32)

    def normalised(self) -> "External":
        """This operator scaled to a norm of about 1, found by power iteration."""
        vector = 1 + np.random.default_rng(0).standard_normal(self.shape, np.float32)
        scaled = self
        with np.errstate(all="ignore"):  # a broken operator shows in a gain that is not finite
            for _ in range(12):
                vector /= np.linalg.norm(vector)
                measurements = scaled.forward(vector)
                norm = np.linalg.norm(measurements.astype(np.float64))
                scaled = replace(scaled, gain=float(scaled.gain / norm))
                vector = scaled.adjoint((measurements / norm).astype(np.float32))
        return scaled

    def as_real(self, measurements: Any) -> NDArray[np.float64]:
        """The operator's measurements as a flat real array."""
        return np.ascontiguousarray(measurements, self._dtype).ravel().view(np.float64)

    @property
    def _dtype(self) -> type:
        return np.complex128 if np.dtype(self.operator.dtype).kind == "c" else np.float64
