"""Measuring stripes that run down the columns, given their prior."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_kreg.method.destriping import equations, penalties
from napari_kreg.method.destriping.columns import Columns
from napari_kreg.method.destriping.fibres import fibre_covariance, without_shading
from napari_kreg.method.destriping.prior import Prior
from napari_kreg.runtime import progress

_ROUGH_ROUNDS, _KERNEL_ROUNDS = 2, 3
# Neighbouring rows repeat each other's evidence, which the penalties count as independent.
_ROUGH_TRUST, _KERNEL_TRUST = 0.15, 0.5
# Peak bytes for each column: of a kernel on the fewest rows, and of each pair of modes in a solve.
_KERNEL_BYTES, _SOLVE_BYTES = 12_000, 3_000
_FEWEST_COLUMNS = 64


def estimate(columns: Columns, prior: Prior, memory: float) -> tuple[np.ndarray, np.ndarray]:
    """The offset, or the logarithm of the gain, at each pixel is `shares @ values.T`."""
    height, width = columns.shape
    knots, modes = equations.knots_for(height), prior.modes()
    most = max(int(memory / (_KERNEL_BYTES + _SOLVE_BYTES * modes.shape[1] ** 2)), _FEWEST_COLUMNS)
    stripes, total = np.zeros((width, len(knots))), np.zeros((width, 1))
    windows = list(columns.windows(most, most // 8))
    for done, window in enumerate(windows):
        part = columns.part(slice(0, height), window)
        own = replace(prior, lone=prior.lone[window], cover=prior.cover[window])
        blend = np.bartlett(part.shape[1] + 2)[1:-1, None] ** 2
        with progress.part(done / len(windows), (done + 1) / len(windows)):
            stripes[window] += blend * _at_knots(part, own, knots, modes)
        total[window] += blend
    return equations.tents(knots), without_shading(stripes / total, prior)


def _at_knots(columns: Columns, prior: Prior, knots: np.ndarray, modes: np.ndarray) -> np.ndarray:
    width, covariance = columns.shape[1], prior.covariance(modes)
    stripes, rounds = np.zeros((width, modes.shape[1])), _ROUGH_ROUNDS + _KERNEL_ROUNDS
    fibres = 0 * covariance
    for done in range(rounds):
        rough = done < _ROUGH_ROUNDS
        reach, trust = (1, _ROUGH_TRUST) if rough else (penalties.KERNEL_REACH, _KERNEL_TRUST)
        with progress.part(done / rounds, (done + 1) / rounds):
            pieces = _pieces(columns, knots, stripes @ modes.T, rough)
            matrix, right = equations.normal_equations(pieces, reach, width, knots, modes)
        matrix, right = trust * matrix, trust * (right + matrix @ stripes.ravel())
        if rough:  # later the kernel knows the fibres, and they no longer show in the estimate
            everything = equations.solve(matrix, right, covariance, 0 * covariance)
            fibres = fibre_covariance(everything.reshape(stripes.shape) @ modes.T, prior, modes)
        stripes = equations.solve(matrix, right, covariance, fibres).reshape(stripes.shape)
    return stripes @ modes.T


def _pieces(
    columns: Columns, knots: np.ndarray, stripes: np.ndarray, rough: bool
) -> Iterator[equations.Piece]:
    tents = equations.tents(knots)
    for strip, rows in progress.counted(equations.pieces_of(knots, columns.shape[1])):
        for sheet in columns.sheets:
            image, known, noise, response = columns.band(sheet, rows, tents[rows] @ stripes.T)
            if known.any():
                penalty_of = penalties.difference_penalty if rough else penalties.kernel_penalty
                yield equations.Piece(strip, rows, image, response, penalty_of(image, noise, known))
