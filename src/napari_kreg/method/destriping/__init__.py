"""Stripes and ripple: finding them, measuring them, and taking them out."""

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
