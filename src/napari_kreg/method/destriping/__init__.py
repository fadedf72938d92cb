"""Stripes as further unknowns of the kernel's linear problem. Here they run down the columns."""

from napari_kreg.method.destriping.plane import SMALLEST
from napari_kreg.method.destriping.stack import destripe_array, destripe_lazily

__all__ = ["SMALLEST", "destripe_array", "destripe_lazily"]
