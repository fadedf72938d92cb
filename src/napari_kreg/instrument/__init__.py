"""What happened to the scene: its optics, its camera, and the survey that measures them."""

from dataclasses import dataclass

from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.operators import Blur, DepthBlur, Identity, Operator
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.runtime.lattice import Triple, triple


@dataclass(frozen=True)
class Instrument:
    """`y = (psf ∗ x)[::factor] + noise`, as far as it is known before the data are looked at."""

    noise: tuple[StatedNoise, ...]  # of each channel
    psfs: tuple[PointSpread, ...] = ()  # of each channel; none if nothing was blurred
    factor: Triple = (1, 1, 1)

    def operator(self, size: Triple, first_plane: int = 0) -> Operator:
        """The forward model that gives periodic measurements of this size, from this plane on."""
        if not self.psfs:
            return Identity()
        shape = triple(n * f for n, f in zip(size, self.factor, strict=True))
        if any(psf.layers for psf in self.psfs):
            forms = [(psf.layers or (psf.values,), psf.knots or (0.0,)) for psf in self.psfs]
            return DepthBlur(forms, shape, first_plane)
        return Blur([psf.values for psf in self.psfs], shape, self.factor)
