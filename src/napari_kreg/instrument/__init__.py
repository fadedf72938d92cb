"""What happened to the scene: its optics, its camera, and the survey that measures them."""

from dataclasses import dataclass

from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.operators import Blur, Identity, Operator
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.runtime.lattice import Triple, triple


@dataclass(frozen=True)
class Instrument:
    """`y = (psf ∗ x)[::factor] + noise`, as far as it is known before the data are looked at."""

    noise: tuple[StatedNoise, ...]  # of each channel
    psfs: tuple[PointSpread, ...] = ()  # of each channel; none if nothing was blurred
    factor: Triple = (1, 1, 1)

    def operator(self, size: Triple) -> Operator:
        """The forward model that gives periodic measurements of this size."""
        if not self.psfs:
            return Identity()
        shape = triple(n * f for n, f in zip(size, self.factor, strict=True))
        return Blur([psf.values for psf in self.psfs], shape, self.factor)
