"""Stripes and ripple: finding them, measuring them, and taking them out."""

from napari_kreg.method.destriping.search import SMALLEST
from napari_kreg.method.destriping.stack import LEAST_MEMORY, glance_at

__all__ = ["LEAST_MEMORY", "SMALLEST", "glance_at"]
