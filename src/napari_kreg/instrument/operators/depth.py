"""A blur that changes with depth.

`F x = Σₖ psfₖ ∗ (wₖ x)`, where the weights `wₖ(z)` interpolate between the planes at which the PSF
is known (Arigovindan, Shaevitz, McGowan, Sedat and Agard, Optics Express 18, 6461, 2010).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.operators.blur import Blur
from napari_kreg.instrument.operators.convolution import Convolution
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Triple

Layers = tuple[Sequence[NDArray[Any]], Sequence[float]]  # PSFs, and the plane of each


class DepthBlur(Blur):
    """With `Layers` for each channel, on planes that are counted from `first_plane`."""

    def __init__(self, layers: Sequence[Layers], shape: Triple, first_plane: int) -> None:
        super().__init__([], shape)
        planes = first_plane + np.arange(shape[0])
        self.psfs = [psfs[len(psfs) // 2] for psfs, _ in layers]
        self._convolutions = [DepthConvolution(*own, planes, shape) for own in layers]

    def magnitudes(self) -> "DepthBlur":
        """Optics give no negative light."""
        return self


class DepthConvolution:
    """Periodic, like `Convolution`. `planes` says where each of the image's lies among the knots.

    Each plane of the result is scaled by a little, so that an even image stays as it is.
    """

    def __init__(
        self,
        psfs: Sequence[NDArray[Any]],
        knots: Sequence[float],
        planes: NDArray[Any],
        shape: Triple,
    ) -> None:
        self._terms = []
        depth, gains = shape[0], np.zeros(shape[0])
        for psf, one in zip(psfs, np.eye(len(psfs)), strict=True):
            weights, reach = np.interp(planes, knots, one), len(psf) // 2
            if not (used := np.flatnonzero(weights)).size:
                continue
            # Only the slab that these planes' light reaches is convolved.
            slab = np.arange(used[0] - reach, used[-1] + reach + 1)
            slab = slab % depth if len(slab) < depth else np.arange(depth)
            own = weights[slab].astype(np.float32)[:, None, None]
            self._terms.append((slab, own, Convolution(psf, (len(slab), *shape[1:]))))
            for step, light in enumerate(psf.sum(axis=(1, 2)) / psf.sum(), -reach):
                gains += light * np.roll(weights, step)
        self._evening = (1 / gains).astype(np.float32)[:, None, None]

    def __call__(self, image: Array, *, adjoint: bool = False, out: Array | None = None) -> Array:
        out = np.empty(image.shape, np.float32) if out is None else out
        out.fill(0)
        for slab, weights, convolve in self._terms:
            before, after = weights, self._evening[slab]
            if adjoint:
                before, after = after, before
            part = image.take(slab, axis=1)
            part *= before
            part = convolve(part, adjoint=adjoint)
            part *= after
            for index, plane in enumerate(slab.tolist()):
                out[:, plane] += part[:, index]
        return out
