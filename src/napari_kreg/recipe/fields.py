"""Types of settings that can be written in several forms.

Each union has a discriminator, so that a fault is reported once and not for every form.
"""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, NonNegativeFloat, PositiveFloat, Tag

import napari_kreg as kreg


def _as_sequence(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return value if isinstance(value, list | tuple) else (value,)


# One number stands for the same number on every axis.
Lengths = Annotated[tuple[PositiveFloat, ...], BeforeValidator(_as_sequence), Field(min_length=1)]
Widths = Annotated[tuple[NonNegativeFloat, ...], BeforeValidator(_as_sequence), Field(min_length=1)]
Factors = Annotated[
    tuple[Annotated[int, Field(gt=0)], ...], BeforeValidator(_as_sequence), Field(min_length=1)
]


def _noise_form(noise: Any) -> str:
    if isinstance(noise, dict | kreg.PoissonGaussian):
        return "<model>"
    return "<name>" if isinstance(noise, str) else "<many>" if np.iterable(noise) else "<one>"


Noise = Annotated[
    Annotated[NonNegativeFloat, Tag("<one>")]
    | Annotated[tuple[NonNegativeFloat, ...], Tag("<many>")]
    | Annotated[Literal["white", "poisson"], Tag("<name>")]
    | Annotated[kreg.PoissonGaussian, Tag("<model>")],
    Discriminator(_noise_form),
]
Memory = Annotated[
    Annotated[str, Tag("<size>")] | Annotated[PositiveFloat, Tag("<bytes>")],
    Discriminator(lambda memory: "<size>" if isinstance(memory, str) else "<bytes>"),
]
