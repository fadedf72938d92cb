"""Preparing photon counts for guides that expect even, symmetric noise."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_kreg.instrument.operators import NoiseLaw, Problem
from napari_kreg.method.scales import local_mean
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing

_FEW_PHOTONS = 5.0


def on_square_roots(estimate: Callable[[Problem], Array], problem: Problem) -> Array:
    """What `estimate` makes of the roots of the pixels (Anscombe's transform), squared again."""
    law = problem.law
    photons = law.gain > 0
    if not photons.any():
        return estimate(problem)
    # Below the knee the noise no longer falls, and the scale goes on straight.
    gain = np.where(photons, law.gain, 1).astype(float)
    depth = np.where(photons, np.maximum(law.least / gain, _FEW_PHOTONS * gain), 1e12)
    knee = np.where(photons, law.zero + depth, 0)
    slope = np.sqrt(depth / np.maximum(depth - knee, depth))  # so that it is 1 at the median

    def rooted(values: Array) -> Array:
        rise = values - knee
        return slope * 2 * rise / (1 + np.sqrt(1 + np.maximum(rise, 0) / depth))

    centre = rooted(np.zeros(1))
    data = ((rooted(problem.data) - centre) * problem.weights).astype(np.float32)
    variance = (slope**2 * np.where(photons, gain * depth, law.least)).astype(np.float32)
    white = NoiseLaw(variance, 0 * law.gain, law.zero, law.model_error)
    roots = (estimate(replace(problem, data=data, law=white, bound=None)) + centre) / slope
    return (knee + roots + np.maximum(roots, 0) ** 2 / (4 * depth)).astype(np.float32)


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
