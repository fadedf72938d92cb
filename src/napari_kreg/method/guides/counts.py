"""Preparing data for guides that expect even, symmetric noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import integrate

from napari_kreg.instrument.operators import NoiseLaw, Problem
from napari_kreg.method.scales import local_mean
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing
from napari_kreg.runtime.tables import interpolated

_FEW_PHOTONS = 5.0
# As shares of the data's range: closest at its dark end, and going on beyond both.
_KNOTS = np.r_[-np.geomspace(8, 1e-6, 24), np.linspace(0, 1, 600) ** 2, np.geomspace(1.02, 64, 40)]


def with_even_noise(
    problem: Problem, straight_below: float = _FEW_PHOTONS
) -> tuple[Problem, Callable[[Array], Array]]:
    """The problem of `∫ dv / σ(v)`, and the way back. For photons that is Anscombe's root.

    The root loses light where photons are few, so the scale is straight below so many.
    """
    law = problem.law
    if not law.gain.any() and not law.is_bent:
        return problem, lambda image: image
    low, high = (f(problem.data, (1, 2, 3), keepdims=True).astype(float) for f in (np.min, np.max))
    low, high = np.minimum(low, 0) - 1e-6, np.maximum(high, 0) + 1e-6
    values = low + (high - low) * _KNOTS
    even = law._replace(least=np.maximum(law.least, straight_below * law.gain**2), field=None)
    variances = even.variance(values) + 0 * values
    usual = (even.variance(0 * low) + 0 * low).astype(np.float32)  # at the median
    scales = integrate.cumulative_trapezoid(np.sqrt(usual / variances), values, initial=0)
    each = zip(values[:, 0, 0], scales[:, 0, 0], strict=True)
    tables = [(knots, scale - np.interp(0, knots, scale)) for knots, scale in each]

    def evened(image: Array, way: int = 1) -> Array:
        pairs = zip(image, tables, strict=True)
        return np.array([interpolated(one, *table[::way]) for one, table in pairs])

    white = NoiseLaw(usual, 0 * law.gain, law.zero, law.model_error, field=law.field)
    coarser = None if problem.coarser is None else evened(problem.coarser)
    data = evened(problem.data) * problem.weights
    roots = replace(problem, data=data, law=white, bound=None, coarser=coarser)
    return roots, partial(evened, way=-1)


def pooled(problem: Problem, spacing: Spacing) -> Problem:
    """With single photons spread over their surroundings, wherever those show only noise.

    Patches would take each for a rare detail, and fill gaps with the darkness between them.
    """
    law, known = problem.law, problem.weights
    if not (known * (problem.data - law.zero < 2 * _FEW_PHOTONS * law.gain) * law.gain).any():
        return problem
    share = local_mean(known, 2.5, spacing) + np.float32(1e-12)
    mean = local_mean(problem.data, 2.5, spacing) / share
    detail = known * (problem.data - mean)
    spread = local_mean(np.square(detail), 2.5, spacing) / share
    plain = np.minimum(1.5 * law.variance(mean) / (spread + np.float32(1e-20)), 1)
    few = _FEW_PHOTONS * law.gain
    scarce = few**2 / (few**2 + np.square(np.maximum(mean - law.zero, 0)) + np.float32(1e-30))
    return replace(problem, data=problem.data - plain * scarce * detail)
