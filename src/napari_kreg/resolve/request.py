"""A task's arguments as one request."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import psutil

from napari_kreg import psf as tools
from napari_kreg.image import arrays
from napari_kreg.instrument import Instrument
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.method.options import Expert
from napari_kreg.method.plan import Plan
from napari_kreg.method.tuning import Choices, Goal
from napari_kreg.options import noise, values
from napari_kreg.options.table import OPTIONS
from napari_kreg.options.tasks import TASKS
from napari_kreg.resolve import psfs, series, shapes
from napari_kreg.resolve.scene import Scene, read_scene
from napari_kreg.runtime.dtypes import float_dtype
from napari_kreg.runtime.lattice import triple
from napari_kreg.runtime.sizes import readable
from napari_kreg.runtime.warning import warn
from napari_kreg.tiling.axes import Aligned

# The default blur of super-resolution, as σ over the factor. With "center" the pixel's own area
# blurs too.
_DEFAULT_BLUR = {"center": 0.3, "corner": 0.42}
_LEAST_BYTES_PER_PIXEL = 100


@dataclass(frozen=True)
class Request:
    scene: Scene
    guide: Aligned | None
    plan: Plan
    own_settings: dict[str, Any]  # those that only this task has, fit for JSON
    time_axis: int | None = None
    sigmas: Aligned | None = None  # a map of the noise's standard deviation


def read_request(
    name: str,
    image: Any,
    mask: Any,
    *,
    channel_axis: Any = None,
    time_axis: Any = None,
    spatial_axes: Any = None,
    spacing: Any = None,
    factor: Any = 1,
    psf: Any = None,
    guide: Any = None,
    **options: Any,
) -> Request:
    """`options` are those of `OPTIONS` whose meaning does not depend on the image's axes."""
    task, time = TASKS[name], None
    if time_axis is not None:
        shape = arrays.real_array("image", image).shape
        most = len(shape) - 1 - (channel_axis is not None)
        count = psfs.dimensions(psfs.given_psfs(psf), spacing, most)
        count = len(factor) if values.is_sequence(factor) else count
        time, spatial_axes = series.axes_in_time(
            shape, time_axis, channel_axis, spatial_axes, count
        )
    scene = read_scene(
        image, mask, channel_axis=channel_axis, spatial_axes=spatial_axes, spacing=spacing,
        factor=factor, psf=psf,
    )  # fmt: skip
    chosen, axes, dtype = read_options(options), scene.axes, scene.image.dtype
    goal = task.goal if chosen["keep_known"] else "fill all"
    plan = plan_for(goal, chosen, scene, dtype if task.goal == "fill" else float_dtype(dtype))
    _refuse_if_too_large(scene, plan)  # before a PSF is made for an enormous factor
    reported = ("keep_known", "strength", "align", "boundary")
    own = {key: chosen[key] for key in reported if task.takes(key)}
    if task.takes("factor"):
        own["factor"] = list(scene.factor)
        if not scene.psfs:
            widths = tuple(_DEFAULT_BLUR[chosen["align"]] * f * (f > 1) for f in scene.factor)
            scene = replace(scene, psfs=(psfs.point_spread(widths, axes),) * axes.channels)
    if task.takes("psf"):
        plan = _with_blur(plan, scene, own.get("align") == "center", chosen["boundary"] == "wrap")
        described = [one.describe() for one in scene.psfs]
        own["psf"] = described[0] if scene.shares_one_psf else described
    shape = tuple(np.multiply(axes.shape, axes.per_axis(plan.factor, 1)).tolist())
    likeness = shapes.guide_for(guide, axes, shape)
    is_map = noise.is_map(chosen["noise"])
    sigmas = shapes.mask_for(chosen["noise"], axes, "noise") if is_map else None
    return Request(scene, likeness, plan, {"task": name, "time_axis": time, **own}, time, sigmas)


def read_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option, checked, and with its default if it is not given."""
    return {name: o.read(name, given.get(name, o.default)) for name, o in OPTIONS.items()}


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
    instrument = Instrument(noise.by_channel(chosen["noise"], axes), factor=factor)
    memory = chosen["memory"] or values.DEFAULT_MEMORY
    return Plan(
        choices, instrument, chosen["nonnegative"], memory, np.dtype(dtype), chosen["strength"]
    )


def _with_blur(plan: Plan, scene: Scene, pixel_area: bool, wraps: bool) -> Plan:
    if not scene.psfs:
        raise TypeError("psf is None: give an array, or a Gaussian's σ.")
    prepared: dict[PointSpread, PointSpread] = {}
    for psf in dict.fromkeys(scene.psfs):
        for problem in tools.problems(psf.values) if psf.is_measured else ():
            warn(problem)
        whole = psf.in_three_axes()
        prepared[psf] = whole.with_pixel_area(plan.factor) if pixel_area else whole
    instrument = replace(plan.instrument, psfs=tuple(prepared[psf] for psf in scene.psfs))
    period = scene.axes.size if wraps else (0, 0, 0)
    return replace(plan, instrument=instrument, periodic=(wraps,) * 3, period=period)


def _refuse_if_too_large(scene: Scene, plan: Plan) -> None:
    """Fail now, and not when the machine starts to swap."""
    needed = 2 * math.prod(scene.axes.shape) * math.prod(plan.factor) * plan.dtype.itemsize
    if not arrays.is_lazy(scene.image) and needed > (installed := psutil.virtual_memory().total):
        raise ValueError(
            f"The result and its guide would take {readable(needed)}, and this machine has "
            f"{readable(installed)} of memory: use a smaller factor or image, or pass a "
            "Dask or Zarr array for a lazy result."
        )
    smallest_tile = math.prod(min(length, 4) for length in scene.axes.size)
    needed = smallest_tile * math.prod(plan.factor) * _LEAST_BYTES_PER_PIXEL
    if needed > plan.memory and max(plan.factor) > 1:
        raise ValueError(
            f"Even a few pixels would need over {readable(needed)}, and memory is "
            f"{readable(plan.memory)}: raise memory, or use a smaller factor."
        )
