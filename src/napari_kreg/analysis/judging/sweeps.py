"""Restore one image with several values of one setting."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_kreg.method.kernels import KERNELS
from napari_kreg.method.options import QUALITIES
from napari_kreg.method.solvers import SOLVERS, DivergenceError
from napari_kreg.options import OPTIONS, entry
from napari_kreg.options.values import OneOf
from napari_kreg.result import Result
from napari_kreg.runtime.progress import Callback, forwarding, step

SWEEPS = ("strength", "quality", "rho", "kernel", "solver")
USUAL_VALUES: dict[str, tuple[Any, ...]] = {
    "strength": (0.8, 1.0, 1.4),
    "quality": tuple(QUALITIES),
    "mask_grow": (0, 2, 4),  # a recipe's, which the functions do not take
}
_RHO_FACTORS = (1 / 16, 1 / 4, 1, 4, 16)


@dataclass(frozen=True)
class Sweep:
    """``images[i]`` and ``results[i]`` were restored with `parameter` set to ``values[i]``.

    `diverged` lists the values that gave no image.
    """

    parameter: str
    values: tuple[Any, ...]
    images: np.ndarray
    results: tuple[Result, ...]
    diverged: tuple[Any, ...]


@entry
def sweep(
    restore: Callable[..., Result],
    parameter: str,
    values: Iterable[Any] | None = None,
    *,
    progress: Callback = None,
) -> Sweep:
    """Call ``restore(**{parameter: value})`` for each value, and stack the images on a new axis.

    Parameters
    ----------
    restore
        A task with its other arguments filled in. It is also given `progress`.
    parameter
        "strength", "quality", "rho", "kernel" or "solver".
    values
        By default the strengths 0.8, 1 and 1.4; all qualities, kernels or solvers; or five from
        1/16 to 16 times the automatic ρ.
    $options

    Returns
    -------
    Sweep
        The images and results, and the values at which the solver diverged.

    Examples
    --------
    >>> from functools import partial
    >>> import napari_kreg as kreg
    >>> image = np.random.default_rng(0).random((32, 32))
    >>> sweep(partial(kreg.deblur, image, 1.0, quality="fast"), "rho", [0.1, 1]).images.shape
    (2, 32, 32)
    """
    OneOf(SWEEPS)("parameter", parameter)
    finished: dict[Any, Result] = {}
    if values is None and parameter == "rho":
        with step(0, len(_RHO_FACTORS), "Sweeping"):
            usual = restore(progress=forwarding())
        rho = usual.settings.get("rho")
        if rho is None:
            raise ValueError("There is nothing to restore, so there is no ρ to sweep around.")
        finished[rho] = usual
        values = [rho * factor for factor in _RHO_FACTORS]
    elif values is None:
        values = USUAL_VALUES.get(parameter) or (KERNELS if parameter == "kernel" else SOLVERS)
    values = list(dict.fromkeys(values))
    if not values:
        raise ValueError("values is empty: give at least one value to try.")
    for value in values:  # before any time is spent on the good ones
        OPTIONS[parameter].read(parameter, value)

    diverged: list[Any] = []
    for value in values:
        if value not in finished:
            stage = f"Trying {parameter} = {value:.3g}" if parameter == "rho" else f"Trying {value}"
            try:
                with step(len(finished) + len(diverged), len(values), stage):
                    finished[value] = restore(**{parameter: value}, progress=forwarding())
            except DivergenceError:
                diverged.append(value)
    kept = tuple(value for value in values if value in finished)
    if not kept:
        raise DivergenceError(f"The solver diverged for every value of {parameter}.")
    images = np.stack([finished[value].image for value in kept])
    results = (replace(finished[value], image=images[i]) for i, value in enumerate(kept))
    return Sweep(parameter, kept, images, tuple(results), tuple(diverged))
