"""Forward models F, each with its exact adjoint, and the data term built on them."""

from napari_kreg.instrument.noise.law import NoiseLaw, variance_at
from napari_kreg.instrument.operators.base import Identity, LocalOperator, Operator
from napari_kreg.instrument.operators.blur import Blur, DepthBlur
from napari_kreg.instrument.operators.external import External
from napari_kreg.instrument.operators.problem import Problem

__all__ = [
    "Blur", "DepthBlur", "External", "Identity", "LocalOperator", "NoiseLaw", "Operator",
    "Problem", "variance_at",
]  # fmt: skip
