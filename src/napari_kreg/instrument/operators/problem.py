"""The data term ½‖y − Fx‖², weighted per measurement."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_kreg.instrument.noise.law import NoiseLaw
from napari_kreg.instrument.operators.base import Operator
from napari_kreg.runtime.jit import Array, Mask
from napari_kreg.runtime.lattice import Triple
from napari_kreg.runtime.vectors import product


@dataclass(frozen=True)
class Problem:
    """Measurements `data = F x + noise`, with `weights` Λ ∝ 1 / noise variance.

    A weight of zero marks a missing measurement, whose entry in `data` is zero too. A weight of
    one stands for noise of standard deviation `noise`. The guide is given weights that leave
    the noise out, and finds it from `law` as it goes.
    """

    operator: Operator
    data: Array
    weights: Array
    noise: float = 0.0
    law: NoiseLaw = NoiseLaw.white(1e-3)  # noqa: RUF009
    # For each channel: the least value that x may take, and that which it is expected to have.
    # They are minus infinity if there is none.
    bound: Array | None = None
    dark: Array | None = None
    # Measurements of which it is known only that they are at least `data`.
    saturated: Mask | None = None
    # Pixels of x, outside the data, whose values are thrown away.
    unwanted: Mask | None = None
    # The part of x that is wanted. The rest is a margin that the frame sees only dimly.
    frame: tuple[slice, ...] = (slice(None),) * 3
    # Where x starts in the whole image. Patch grids follow it, so that tiles agree.
    origin: Triple = (0, 0, 0)
    span: float = 1.0  # of the whole image's values: far above 1 if a few are very bright
    # An estimate of x from coarser pixels, and the (z, y, x) pixels for which it is not enough.
    coarser: Array | None = None
    detailed: Mask | None = None  # None is all of them

    def of_channels(self, part: slice) -> "Problem":
        """The problem of some channels, if the operator does not mix them."""
        names = ("data", "weights", "bound", "dark", "saturated", "unwanted", "coarser")
        arrays = {name: getattr(self, name) for name in names}
        some: dict[str, Any] = {name: a[part] for name, a in arrays.items() if a is not None}
        law = self.law.of_channels(part)
        return replace(self, operator=self.operator.of_channels(part), law=law, **some)

    def observed(self) -> tuple[slice, ...]:
        """The frame if that holds all measurements, which it need not in a periodic tile."""
        known = self.weights > 0
        inside = np.count_nonzero(known[:, *self.frame]) == np.count_nonzero(known)
        return self.frame if inside else (slice(None),) * 3

    def back_projection(self) -> Array:
        """`FᵀΛ y`."""
        return self.operator.adjoint(product(self.weights, self.data))

    def normal(self, image: Array, work: Array | None = None, out: Array | None = None) -> Array:
        """`FᵀΛF @ image`, which is never the image itself. `work` is like the measurements."""
        weighted = product(self.weights, self.operator.forward(image, work), out=work)
        return self.operator.adjoint(weighted, out)

    def bounded(self, image: Array) -> Array:
        """The nearest image that respects the bound."""
        return image if self.bound is None else np.maximum(image, self.bound)

    def settled(self, image: Array) -> Array:
        """With the coarser estimate wherever that is enough."""
        if self.coarser is None or self.detailed is None:
            return image
        image = image.copy()
        np.copyto(image, self.coarser, where=~self.detailed)  # several times as quick as `where`
        return image

    def coverage(self) -> Array:
        """How strongly the data hold each pixel: the size of its row of `FᵀΛF`."""
        return self.operator.coverage(self.weights)
