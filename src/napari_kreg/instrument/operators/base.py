"""What a forward model F must answer. The defaults suit any F whose norm is about 1."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, Triple
from napari_kreg.runtime.vectors import conjugate_gradients, product


class Operator(ABC):
    """A linear map from a (channel, z, y, x) float32 image to measurements.

    `out` and `work` are room that a result may be put in. Fresh memory is slow.
    """

    mixes_channels = True
    # An error can reach any pixel: this many times the frame's mean squared contrast is added.
    far_contrast = 2.0
    # Of what a denoiser took, the share that the next data step starts with. Under a blur that
    # saves iterations; under an operator that is blind to much, it would never leave.
    warm_start = 0.0
    reach: Triple = (0, 0, 0)  # how far it spreads a pixel, if it has a form on coarser pixels

    @abstractmethod
    def forward(self, image: Array, out: Array | None = None) -> Array: ...

    @abstractmethod
    def adjoint(self, measurements: Array, out: Array | None = None) -> Array: ...

    def of_channels(self, part: slice) -> "Operator":
        """For some of the channels, unless it mixes them."""
        return self

    def brightness(self, expected: Array) -> Array:
        """What the camera saw where `F x` is `expected`. That sets the noise."""
        return expected

    def coarse_estimate(self) -> Array | None:
        """An image that explains the broad shapes in the data, if one is known already."""
        return None

    def on_coarser_pixels(self, size: Triple, halved: tuple[bool, ...]) -> "Operator | None":
        """The same for images of this size, whose `halved` axes have pixels twice as large."""
        return None

    def coverage(self, weights: Array) -> Array:
        """How strongly the data hold each pixel: the size of its row of `FᵀΛF`."""
        return np.ones_like(self.adjoint(weights))

    def curvature(self, weights: Array, shape: Array, work: Array, out: Array) -> Array:
        """`shape` times a diagonal that is no less than `FᵀΛF`, for any shape > 0."""
        return 1.3 * weights.max() * shape

    def is_irregular(self) -> bool:
        """Whether it passes some detail far better than coarser, which is slow to undo."""
        return False

    def noisy_share(self) -> float:
        """The share of the frequencies in which a data step lets noise through, at its worst."""
        return 0.03

    def measured_spacing(self, size: tuple[int, ...], spacing: Spacing) -> Spacing | None:
        """The pixel size of measurements of this size; None if they are no image."""
        return None

    def rough_inverse(self, data: Array, known: Array, filled: Callable[[], Array]) -> Array:
        """An image that about explains the data. `filled` gives them, if an image, without gaps."""
        shares = conjugate_gradients(
            lambda a: known * self.forward(self.adjoint(a)) + np.float32(0.01) * a,
            known * data, None, lambda residual: residual, reduction=0.02, max_iter=25,
        )  # fmt: skip
        return self.adjoint(shares)


class LocalOperator(Operator):
    """One that gives an image of each channel, whose pixels are weighted sums of near ones."""

    mixes_channels = False
    far_contrast = 0.0

    def magnitudes(self) -> Operator:
        """The operator whose entries are the absolute values of this one's."""
        return self

    def coverage(self, weights: Array) -> Array:
        return np.abs(self.adjoint(weights))

    def curvature(self, weights: Array, shape: Array, work: Array, out: Array) -> Array:
        """De Pierro's diagonal, `|F|ᵀΛ|F| shape / shape`, times `shape`."""
        magnitudes = self.magnitudes()
        return magnitudes.adjoint(product(weights, magnitudes.forward(shape, work), out=work), out)

    def measured_spacing(self, size: tuple[int, ...], spacing: Spacing) -> Spacing | None:
        return spacing

    def rough_inverse(self, data: Array, known: Array, filled: Callable[[], Array]) -> Array:
        return filled()


class Identity(LocalOperator):
    """Inpainting's model. Which pixels are missing is said by the problem's weights."""

    def forward(self, image: Array, out: Array | None = None) -> Array:
        return image

    def adjoint(self, measurements: Array, out: Array | None = None) -> Array:
        return measurements

    def on_coarser_pixels(self, size: Triple, halved: tuple[bool, ...]) -> Operator:
        return self
