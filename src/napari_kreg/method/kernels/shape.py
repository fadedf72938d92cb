"""What tells the four kernels apart: their patches, similarities and windows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.runtime.jit import Array, Indices
from napari_kreg.runtime.lattice import Triple


class Similarity(NamedTuple):
    patches: bool  # whether it compares patches, or single pixels
    laplacian: bool = False  # whether it falls with their distance, or with its square
    tapered: bool = False  # whether a Gaussian in space multiplies it


PAPER_KERNELS = {
    "nlm": Similarity(patches=True),
    "nlm-laplacian": Similarity(patches=True, laplacian=True),
    "bilateral": Similarity(patches=False, tapered=True),
    "yaroslavsky": Similarity(patches=False),
}


@dataclass(frozen=True)
class KernelShape:
    """`K[s, t] = hat(s − t) · ((1 − floor) · similarity(s, t) + floor · near(s, t))`.

    Each factor is a positive semidefinite kernel, and so K is one. With `d` the weighted root
    mean square difference of two patches, the similarity is `exp(−d² / h²)`, or `exp(−d / h)` for
    "nlm-laplacian".

    `near` is a Gaussian one pixel wide, over `√(1 + d² / bandwidth²)`. It ties pixels with rare
    patches to their neighbours, which keeps the system well conditioned. Falling as `1 / d`, it
    carries the same flux across small steps and large ones, and so keeps an edge's profile.

    One `h` cannot suit both faint texture and strong edges. So the similarity is the mixture
    `Σⱼ aⱼ(s) aⱼ(t) similarity(hⱼ)` over `hⱼ = bandwidth · 2 / 3ʲ`, which is semidefinite
    too. The shares `a` have unit length, and favour a wider `h` where the guide is steeper.
    """

    name: str
    window_radius: Triple
    patch_radius: Triple
    bandwidth: float
    floor: float
    spacing: tuple[float, float, float] = (1.0, 1.0, 1.0)  # relative to the finest axis

    def patch_weights(self, axis: int) -> Array:
        """The Gaussian weights of a patch's pixels along one axis, summing to 1."""
        radius = self.patch_radius[axis] if PAPER_KERNELS[self.name].patches else 0
        steps = np.arange(-radius, radius + 1)
        weights = np.exp(-0.5 * (steps / max(0.6, radius / 2 - 0.2)) ** 2)
        return (weights / weights.sum()).astype(np.float32)

    def window_weights(self, offsets: Indices) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """For each offset, the spatial factors of the similarity and of `near`."""
        reach = np.array(self.window_radius) + 1
        hat = np.prod(1 - np.abs(offsets) / reach, axis=1)
        similar = hat
        if PAPER_KERNELS[self.name].tapered:
            similar = hat * np.exp(-0.5 * np.sum((2 * offsets / reach) ** 2, axis=1))
        # Neighbouring slices stay tied, however far apart they are.
        distances = offsets * np.minimum(self.spacing, 2.0)
        near = hat * np.exp(-0.5 * np.sum(distances**2, axis=1))
        return (1 - self.floor) * similar, self.floor * near
