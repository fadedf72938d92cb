"""What a tile needs: the context around it, and memory."""

import math

import numpy as np

from napari_kreg.method.canvas import margins, psf_reach
from napari_kreg.method.guides import guide_memory
from napari_kreg.method.kernels import PatchShape
from napari_kreg.method.pipeline import KERNELS_AT_ONCE, is_by_channel
from napari_kreg.method.plan import Plan
from napari_kreg.runtime.lattice import Triple, radii, triple

# Peak working memory, measured with tracemalloc, beside the kernel's weights.
_BYTES_PER_PIXEL = 10
_BYTES_PER_VALUE = 110
_BYTES_PER_WAITING_VALUE = 24  # in a channel whose turn it is not
_FIXED_BYTES = 3_000_000
_USABLE = 0.8  # of the budget; the rest is for the allocator, and for chunks being read and written


class Demands:
    """Of the tiles of a plane with so many channels. Lengths are in input pixels."""

    def __init__(self, plan: Plan, channels: int) -> None:
        self._plan, self._channels, settings = plan, channels, plan.settings()
        self._kernel = settings.kernel
        self._at_once = 1 if is_by_channel(plan.choices, settings) else channels
        self.reach = psf_reach(plan)

    @property
    def context(self) -> Triple:
        """How far one pixel's result depends on others."""
        choices = self._plan.choices
        volume = np.isfinite(choices.spacing).all()
        radius = 4 if choices.deconvolving_a_volume else 12 if volume else 32
        patches = np.divide(radii(radius, choices.spacing, least=4), self._plan.factor)
        return triple(np.ceil(np.maximum(patches, self._kernel.window_radius)) + self.reach)

    def canvas(self, window: Triple, periodic: tuple[bool, ...]) -> Triple:
        """The size that a tile is solved on."""
        widths = margins(window, self.reach, periodic)
        return triple(n + sum(margin) for n, margin in zip(window, widths, strict=True))

    def of_solve(self, canvas: Triple) -> float:
        """The budget, in bytes, that solving on this canvas needs."""
        kernel, channels = self._kernel, self._at_once
        if isinstance(kernel, PatchShape):
            weights = kernel.bytes_per_pixel * min(channels, KERNELS_AT_ONCE)
        else:  # two bytes for each pair
            weights = math.prod(2 * radius + 1 for radius in kernel.window_radius)
        per_pixel = weights + _BYTES_PER_PIXEL + _BYTES_PER_VALUE * channels
        return self._budget(math.prod(canvas) * math.prod(self._plan.factor) * per_pixel, canvas)

    def of_guide(self, canvas: Triple, window: Triple) -> float:
        """The guide's peak, which is the higher one if a tile is not much wider than its search."""
        size, frame = (triple(np.multiply(n, self._plan.factor)) for n in (canvas, window))
        return self._budget(guide_memory(size, frame, self._at_once, self._plan.choices), canvas)

    def _budget(self, working: float, canvas: Triple) -> float:
        waiting = (self._channels - self._at_once) * math.prod(canvas) * _BYTES_PER_WAITING_VALUE
        return (working + waiting + _FIXED_BYTES) / _USABLE
