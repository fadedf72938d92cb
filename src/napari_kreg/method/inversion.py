"""Solving under an external operator, which may mix all pixels and so cannot be tiled."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.noise import NoiseModel
from napari_kreg.instrument.operators import External, NoiseLaw, Problem
from napari_kreg.instrument.plane import Plane, Units
from napari_kreg.instrument.survey import Survey, guide_units
from napari_kreg.method.guides import estimate_guide
from napari_kreg.method.guides.data_step import first_estimate
from napari_kreg.method.pipeline import Reconstruction, reconstruct
from napari_kreg.method.plan import Plan, typical_noise
from napari_kreg.method.tile import core_guide, surveyed
from napari_kreg.method.tuning import LEAST_NOISE, Traits, automatic_settings
from napari_kreg.runtime import progress

_NOISE_CANDIDATES = LEAST_NOISE * 3.0 ** np.arange(6)


def solve_whole(
    operator: External, measured: NDArray[np.float64], plan: Plan, guide: np.ndarray | None
) -> tuple[Reconstruction, Survey]:
    """The reconstruction in the core's units. The survey's noise is that of `gain · y`."""
    known = np.isfinite(measured)
    data = np.where(known, measured, 0) * operator.gain
    flat = operator.forward(np.ones(operator.shape, np.float32)) * known.astype(float)
    centre = float(np.sum(flat * data) / max(np.sum(flat * flat), 1e-300))
    data -= centre * flat
    size = float(np.abs(data).max()) or 1.0
    problem = Problem(operator, (data / size).astype(np.float32), known.astype(np.float32))
    rough = first_estimate(problem, plan.choices.spacing)
    spread = float(Units.of([rough.ravel().astype(float)]).scale.item())
    units = Units(np.full((1, 1, 1, 1), centre), np.full((1, 1, 1, 1), size * spread))
    problem = replace(problem, data=problem.data / np.float32(spread))

    sigma = plan.instrument.noise[0].sigma
    if sigma is not None:
        noise = sigma * operator.gain / (size * spread)
    else:
        with progress.part(0.0, 0.5):
            noise = _noise_by_holding_out(problem, plan)
    survey = Survey(units, (NoiseModel.white(noise),), guide_units([Plane(rough, None, guide)]))
    problem = surveyed(problem, plan, survey)
    # Measurements have no contrast of their own that the model's error could follow.
    problem = replace(problem, law=NoiseLaw.white(typical_noise(survey)))
    settings = plan.settings(survey)
    with progress.part(0.5 if sigma is None else 0.0, 1.0):
        return reconstruct(problem, plan.choices, settings, core_guide(guide, survey)), survey


def _noise_by_holding_out(problem: Problem, plan: Plan) -> float:
    """The noise with which a fast run best predicts measurements that it was not shown."""
    held_out = (np.random.default_rng(0).random(problem.data.shape) < 0.1) * problem.weights
    if not held_out.any():
        return LEAST_NOISE
    shown = problem.weights - held_out
    choices = replace(plan.choices, quality="fast")
    errors = []
    for index, noise in enumerate(_NOISE_CANDIDATES):
        trial = replace(problem, data=problem.data * shown, weights=shown)
        trial = replace(trial, noise=noise, law=NoiseLaw.white(noise))
        with progress.step(index, len(_NOISE_CANDIDATES)):
            guide = estimate_guide(trial, choices, automatic_settings(choices, Traits(noise)))
        error = problem.data - problem.operator.forward(guide)
        errors.append(np.sum(held_out * error * error, dtype=np.float64))
    return float(_NOISE_CANDIDATES[np.argmin(errors)])
