"""A request to restore under the user's own linear operator."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import aslinearoperator

from napari_kreg.image import arrays
from napari_kreg.instrument.operators import External
from napari_kreg.options import values
from napari_kreg.resolve import shapes
from napari_kreg.resolve.request import Request, plan_for, read_options
from napari_kreg.resolve.scene import Scene
from napari_kreg.runtime.dtypes import float_dtype
from napari_kreg.tiling.axes import Axes


def read_inversion(
    y: Any,
    operator: Any,
    shape: Any,
    *,
    channel_axis: Any,
    spatial_axes: Any,
    spacing: Any,
    guide: Any,
    **options: Any,
) -> tuple[Request, External]:
    """The scene's image is the measurements."""
    chosen = read_options(options)
    if not values.is_sequence(shape):
        raise TypeError(f"shape is {shape!r}: give the image's shape, such as (256, 256).")
    size = tuple(values.COUNT("shape", length) for length in shape)
    axes = shapes.axes_of(size, channel_axis, spatial_axes, default=3)
    if axes.looped:
        raise ValueError(
            f"shape is {size}, but an operator mixes all its axes: "
            "have at most three spatial axes and one channel_axis."
        )
    noise = chosen["noise"]
    if not isinstance(noise, str | None) and (not isinstance(noise, tuple) or len(noise) > 1):
        raise ValueError(f"noise is {noise!r:.60}: with an operator, give one standard deviation.")
    external, steps = _external(operator, axes), shapes.spacing_of(spacing, axes)
    scene = Scene(_measurements(y, external), axes, None, steps, (1,) * len(steps))
    plan = plan_for("invert", chosen, scene, float_dtype(np.asarray(y).real.dtype))
    plan = replace(plan, choices=replace(plan.choices, external=True))
    return Request(scene, shapes.guide_for(guide, axes, size), plan, {"task": "restore"}), external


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
