"""One tile: from the user's units to a problem for the pipeline, and back."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.haze import Hazes
from napari_kreg.instrument.noise import saturated_pixels
from napari_kreg.instrument.operators import NoiseLaw, Problem
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.survey import Survey
from napari_kreg.method.canvas import Canvas
from napari_kreg.method.pipeline import Reconstruction, reconstruct
from napari_kreg.method.plan import Plan, typical_noise
from napari_kreg.runtime.dtypes import cast
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Triple, triple

_SATURATED_WEIGHT = 0.02  # such a pixel only says that it is bright
_LEAST_NOISE = 2e-5  # of the range: float32 sums hold no finer detail
_LEAST_MODEL_ERROR = 0.003  # of the local contrast: no PSF is known better


def solve_tile(
    tile: Plane,
    missing: NDArray[np.bool_],
    plan: Plan,
    survey: Survey,
    origin: Triple,
    hazes: Hazes,
) -> Reconstruction:
    """Restore a tile whose first pixel is at `origin` in its plane, in the core's units."""
    canvas = Canvas(triple(missing.shape[1:]), origin, plan)
    data, known = canvas.place(survey.units.to_core(tile.image, missing)), canvas.place(~missing)
    operator = survey.corrected(hazes.fitted(plan.instrument)).operator(
        triple(data.shape[1:]), canvas.origin[0]
    )
    problem = Problem(operator, data, known.astype(np.float32))
    problem = replace(surveyed(problem, plan, survey), frame=canvas.frame, origin=canvas.origin)
    if plan.instrument.psfs:
        saturated = saturated_pixels(data, known, survey.models)
        problem = replace(problem, saturated=saturated)
        if saturated is not None:
            problem.weights[saturated] = _SATURATED_WEIGHT

    likeness = core_guide(tile.guide, survey)
    if likeness is not None:
        likeness = canvas.place(likeness, plan.factor, "edge")
    problem, with_all_light = hazes.taken_from(problem, survey.units, plan.nonnegative)
    guide, solution = reconstruct(problem, plan.choices, plan.settings(survey), likeness)
    solution = solution._replace(image=canvas.crop(with_all_light(solution.image)))
    return Reconstruction(canvas.crop(with_all_light(guide)), solution)


def surveyed(problem: Problem, plan: Plan, survey: Survey) -> Problem:
    """With the noise that the survey found, and the bound that goes with it."""
    rows = []
    for model in survey.models:
        gain = model.gain or 0.0
        least = model.sigma**2 if model.gain is None else max(model.read_noise**2, 0.2 * gain**2)
        zero = model.offset - model.read_noise**2 / gain if gain else 0.0
        error = np.hypot(model.model_error, _LEAST_MODEL_ERROR)
        times = plan.strength**2
        rows.append((times * least + _LEAST_NOISE**2, times * gain, zero, error))
    law = NoiseLaw(*np.array(rows, np.float32).T.reshape(4, -1, 1, 1, 1))
    dark, bound = _darkness(survey), _bound(plan, survey)
    return replace(
        problem,
        noise=typical_noise(survey),
        law=law,
        bound=_if_any(bound),
        dark=_if_any(np.maximum(dark, bound)),
    )


def _darkness(survey: Survey) -> NDArray[np.float64]:
    return np.reshape([-np.inf if m.dark is None else m.dark for m in survey.models], (-1, 1, 1, 1))


def _bound(plan: Plan, survey: Survey) -> NDArray[np.float64]:
    """The least value of each channel, in the core's units."""
    if plan.nonnegative is None:
        return _darkness(survey)
    return np.where(plan.nonnegative, -survey.units.centre / survey.units.scale, -np.inf)


def _if_any(limits: NDArray[np.float64]) -> Array | None:
    return limits.astype(np.float32) if np.isfinite(limits).any() else None


def core_guide(guide: NDArray[Any] | None, survey: Survey) -> Array | None:
    """The user's own guide in the core's units."""
    if guide is None or survey.guide_units is None:
        return None
    missing = Plane(guide).missing()
    if missing.any():
        raise ValueError("guide holds NaN, infinite or masked values: fill them first.")
    return survey.guide_units.to_core(guide, missing)


def in_user_units(
    values: Array, plan: Plan, survey: Survey, origin: Triple = (0, 0, 0)
) -> NDArray[Any]:
    """In the result's dtype. The first of the (channel, z, y, x) values is at `origin`."""
    result = survey.units.to_user(values)
    if plan.nonnegative:  # but for rounding, it is so already
        np.maximum(result, 0, out=result)
    if plan.dtype.kind in "iu":
        result += _dither(triple(values.shape[1:]), origin)
    return cast(result, plan.dtype)


def _dither(size: Triple, origin: Triple) -> NDArray[np.float64]:
    """Offsets between ±½, even over any small region, so that rounding keeps the local mean.

    They are multiples of powers of the plastic number, and depend on a pixel's place alone.
    """
    z, y, x = np.ix_(*(np.arange(o, o + n) for o, n in zip(origin, size, strict=True)))
    turns = 0.41421356 * z + 0.56984029 * y + 0.75487767 * x
    # Short of ½, so that a value which is whole but for rounding stays as it is.
    return np.clip(turns % 1 - 0.5, -0.495, 0.495)
