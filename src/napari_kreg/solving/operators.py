"""Restoration under the user's own linear operator."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import aslinearoperator

from napari_kreg.image import arrays
from napari_kreg.image.record import Done
from napari_kreg.instrument.operators import External
from napari_kreg.method.demands import Demands
from napari_kreg.method.inversion import solve_whole
from napari_kreg.method.tile import in_user_units
from napari_kreg.options import OPTIONS, values
from napari_kreg.resolve import Step, resolve
from napari_kreg.resolve.inputs import as_image, says_more_than_pixels
from napari_kreg.resolve.plans import plan_for
from napari_kreg.result import Result
from napari_kreg.runtime.dtypes import float_dtype
from napari_kreg.runtime.sizes import readable
from napari_kreg.solving.tiles import describe
from napari_kreg.tiling.axes import Axes
from napari_kreg.tiling.log import Log


def inverted(y: Any, operator: Any, shape: Any, guide: Any, **options: Any) -> Result:
    """The job's image is the unknown one, of which only the shape is given."""
    started = time.perf_counter()
    if not values.is_sequence(shape):
        raise TypeError(f"shape is {shape!r}: give the image's shape, such as (256, 256).")
    size = tuple(values.COUNT("shape", length) for length in shape)
    options["volume"] = len(size) - (options["channel_axis"] is not None) > 2
    noise = OPTIONS["noise"].read("noise", options["noise"])
    if not isinstance(noise, str | None) and (not isinstance(noise, tuple) or len(noise) > 1):
        raise ValueError(f"noise is {noise!r:.60}: with an operator, give one standard deviation.")
    job = resolve(Step("restore", options), np.broadcast_to(np.float32(0), size), guide=guide)
    if (axes := job.axes).looped:
        raise ValueError(
            f"shape is {size}, but an operator mixes all its axes: "
            "have at most three spatial axes and one channel_axis."
        )
    read = as_image(y, "y").loaded() if says_more_than_pixels(y) else None
    y, external = y if read is None else read.data, _external(operator, axes)
    measured = _measurements(y, external)
    plan = plan_for("invert", job.options, job.scene, float_dtype(np.asarray(y).real.dtype))
    plan, given = replace(plan, choices=replace(plan.choices, external=True)), job.guide
    if (needed := Demands(plan, axes.channels).of_solve(axes.size)) > plan.memory:
        raise ValueError(
            f"This restoration needs about {readable(needed)}, cannot be tiled, and memory is "
            f"{readable(plan.memory)}: raise memory, or use a smaller shape."
        )
    likeness = given and axes.view(np.asanyarray(given.read([slice(None)] * len(axes.shape))), ())
    reconstruction, survey = solve_whole(external, measured, plan, likeness)
    log = Log(surveys={(): survey})
    log.add(reconstruction)
    image, own_guide = np.empty(axes.shape, plan.dtype), np.empty(axes.shape, plan.dtype)
    axes.view(image, ())[...] = in_user_units(reconstruction.solution.image, plan, survey)
    axes.view(own_guide, ())[...] = in_user_units(reconstruction.guide, plan, survey)
    settings = describe(job.scene, plan, log, is_guided=given is not None) | {
        "task": "restore",
        "noise": float(survey.in_user_units()[0].sigma / external.gain),
        "missing_pixels": int(np.count_nonzero(np.isnan(measured))),
        "seconds": time.perf_counter() - started,
    }
    sources = () if read is None else read.sources
    entries = {"source": sources[0].name} if sources else {}
    done = Done("restore", settings, converged=log.converged, entries=entries)
    sources = (*sources, *job.read.get("guide", ()))
    known = replace(job.image, data=None, done=(done,), sources=sources)
    return Result(image, own_guide if given is None else given.array, settings, log, known)


def _external(operator: Any, axes: Axes) -> External:
    """The operator in the core's layout, scaled to a norm of about 1."""
    try:
        linear = aslinearoperator(operator)
    except (TypeError, ValueError):
        raise TypeError(
            f"operator is a {type(operator).__name__}: give a LinearOperator or a matrix."
        ) from None
    if linear.shape[1] != math.prod(axes.shape):
        raise ValueError(
            f"operator takes {linear.shape[1]} values, but shape {axes.shape} has "
            f"{math.prod(axes.shape)}: make them agree."
        )
    order = np.argsort([-1 if axes.channel is None else axes.channel, *axes.zyx(axes.spatial, -1)])
    external = External(linear, (axes.channels, *axes.size), tuple(order.tolist()))
    try:
        external = external.normalised()
    except NotImplementedError:
        raise TypeError("operator has no adjoint: define its rmatvec.") from None
    if not math.isfinite(external.gain):
        raise ValueError("operator returns only zeros, or NaN: check its matvec and rmatvec.")
    for channel in range(axes.channels):
        constant = np.zeros(external.shape, np.float32)
        constant[channel] = 1
        if np.linalg.norm(external.forward(constant)) < 1e-5 * np.linalg.norm(constant):
            raise ValueError(
                "operator maps a constant image to zero (F·1 = 0), so the system is singular: "
                "add a measurement of the image's mean."
            )
    return external


def _measurements(y: Any, external: External) -> NDArray[np.float64]:
    """Flat and real, with NaN for the missing ones."""
    array = np.ma.asanyarray(y)
    arrays.real_array("y", array.real if np.dtype(external.operator.dtype).kind == "c" else array)
    if array.size != external.operator.shape[0]:
        raise ValueError(
            f"y has {array.size} values, but operator gives {external.operator.shape[0]}: "
            "make them agree."
        )
    measured = external.as_real(np.ma.getdata(array)).copy()
    missing = np.ma.getmaskarray(array) | ~np.isfinite(np.ma.getdata(array))
    measured.reshape(array.size, -1)[missing.ravel()] = np.nan
    if missing.all():
        raise ValueError("Every value of y is masked or NaN: give some measurements.")
    return measured
