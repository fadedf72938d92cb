"""Stripes and ripple: found, and then measured as further unknowns of the kernel's problem."""

from napari_kreg.method.destriping.patterns import Look
from napari_kreg.method.destriping.plane import Measured
from napari_kreg.method.destriping.search import SMALLEST
from napari_kreg.method.destriping.stack import LEAST_MEMORY, Destriper, Patterns, Stack, glance_at

__all__ = [
    "LEAST_MEMORY",
    "SMALLEST",
    "Destriper",
    "Look",
    "Measured",
    "Patterns",
    "Stack",
    "glance_at",
]
