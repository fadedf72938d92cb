"""A step's options as the method's `Plan`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg import psf as tools
from napari_kreg.image import arrays
from napari_kreg.instrument import Instrument
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.method.options import Expert
from napari_kreg.method.plan import Plan
from napari_kreg.method.tuning import Choices, Goal
from napari_kreg.options import noise, values
from napari_kreg.resolve.scene import Scene
from napari_kreg.runtime.lattice import triple
from napari_kreg.runtime.sizes import readable
from napari_kreg.runtime.warning import warn

_LEAST_BYTES_PER_PIXEL = 100


def plan_for(goal: Goal, chosen: Mapping[str, Any], scene: Scene, dtype: Any) -> Plan:
    axes = scene.axes
    factor = triple(axes.zyx(scene.factor, 1))
    steps = np.divide(axes.zyx(scene.spacing, 1.0), np.array(factor, float))
    steps[np.multiply(axes.size, np.array(factor, float)) == 1] = np.inf
    z, y, x = (steps / steps.min() if np.isfinite(steps).any() else steps).tolist()
    choices = Choices(
        goal,
        **{key: chosen[key] for key in ("quality", "kernel", "solver", "rho", "tol", "max_iter")},
        expert=chosen["expert"] or Expert(),
        spacing=(z, y, x),
        enlarging=max(factor) > 1,
    )
    stated = noise.by_channel(chosen["noise"], axes)
    instrument = Instrument(tuple(replace(n, is_needed=goal != "fill") for n in stated), (), factor)
    memory, strength = chosen["memory"] or values.DEFAULT_MEMORY, chosen["strength"]
    plan = Plan(choices, instrument, chosen["nonnegative"], memory, np.dtype(dtype))
    # A solve that is told of too little noise keeps its highest peaks, which look like puncta.
    return replace(plan, strength=max(strength, 1.0), residual_kept=max(1 - strength, 0.0) ** 1.75)


def with_blur(plan: Plan, scene: Scene, pixel_area: bool, wraps: bool) -> Plan:
    prepared: dict[PointSpread, PointSpread] = {}
    for psf in dict.fromkeys(scene.psfs):
        for problem in tools.problems(psf.values) if psf.is_measured else ():
            warn(problem)
        whole = psf.in_three_axes()
        prepared[psf] = whole.with_pixel_area(plan.factor) if pixel_area else whole
    instrument = replace(plan.instrument, psfs=tuple(prepared[psf] for psf in scene.psfs))
    period = scene.axes.size if wraps else (0, 0, 0)
    return replace(plan, instrument=instrument, periodic=(wraps,) * 3, period=period)


def refuse_if_too_large(scene: Scene, plan: Plan) -> None:
    """Fail now, and not when the machine starts to swap."""
    needed = 2 * math.prod(scene.axes.shape) * math.prod(plan.factor) * plan.dtype.itemsize
    if not arrays.is_lazy(scene.image):
        remedy = "use a smaller factor or image, or pass a Dask or Zarr array for a lazy result"
        values.require_room_for("The result and its guide", needed, remedy)
    smallest_tile = math.prod(min(length, 4) for length in scene.axes.size)
    needed = smallest_tile * math.prod(plan.factor) * _LEAST_BYTES_PER_PIXEL
    if needed > plan.memory and max(plan.factor) > 1:
        raise ValueError(
            f"Even a few pixels would need over {readable(needed)}, and memory is "
            f"{readable(plan.memory)}: raise memory, or use a smaller factor."
        )
