"""A blur whose far light is known, and has been taken out of the data."""

from collections.abc import Callable

from napari_kreg.instrument.operators.base import LocalOperator, Operator
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing


class Hazy(LocalOperator):
    """`core`, in data that also held `haze`, whose noise remains. `estimate` cast that haze."""

    def __init__(self, core: Operator, haze: Array, estimate: Array) -> None:
        self._core, self._haze, self._estimate = core, haze, estimate
        self.warm_start = core.warm_start

    def brightness(self, expected: Array) -> Array:
        return expected + self._haze

    def coarse_estimate(self) -> Array:
        return self._estimate

    def of_channels(self, part: slice) -> "Hazy":
        return Hazy(self._core.of_channels(part), self._haze[part], self._estimate[part])

    def forward(self, image: Array, out: Array | None = None) -> Array:
        return self._core.forward(image, out)

    def adjoint(self, measurements: Array, out: Array | None = None) -> Array:
        return self._core.adjoint(measurements, out)

    def curvature(self, weights: Array, shape: Array, work: Array, out: Array) -> Array:
        return self._core.curvature(weights, shape, work, out)

    def is_irregular(self) -> bool:
        return self._core.is_irregular()

    def noisy_share(self) -> float:
        return self._core.noisy_share()

    def measured_spacing(self, size: tuple[int, ...], spacing: Spacing) -> Spacing | None:
        return self._core.measured_spacing(size, spacing)

    def rough_inverse(self, data: Array, known: Array, filled: Callable[[], Array]) -> Array:
        return self._estimate.copy()
