"""What a shadow may look like: a profile across the mask's outline, plus a smooth spline."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage, sparse
from scipy.sparse.linalg import splu

from napari_kreg.image import windows

_MOST_NODES = {1: 20_000, 2: 20_000, 3: 2_000}  # bounds the cost of a factorisation


class Spline(NamedTuple):
    basis: sparse.csr_array
    roughness: sparse.csr_array
    precision: sparse.csr_array
    log_determinant: float


class Shadows:
    """Bases at the pixels of a mask."""

    def __init__(self, mask: np.ndarray) -> None:
        inward, outward = (ndimage.distance_transform_edt(side) for side in (mask, ~mask))
        depth = ndimage.gaussian_filter(inward - outward + ~mask, 1)
        levels = depth[mask] - depth[mask].min()
        self.profile = _b_splines(levels / max(1.5, levels.max() / 48))
        self.spline = functools.cache(functools.partial(_spline, mask, _slopes_along(mask, depth)))


def gradient(shape: tuple[int, ...]) -> sparse.csr_array:
    """The differences between all neighbours of a flattened array."""
    index = np.arange(math.prod(shape)).reshape(shape)
    heads, tails = (
        np.concatenate([np.delete(index, end, axis).ravel() for axis in range(len(shape))])
        for end in (0, -1)
    )
    pick = sparse.eye_array(index.size, format="csr")
    return pick[heads] - pick[tails]


def factorised(matrix: sparse.sparray) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """The solver of a positive definite matrix, and the logarithm of its determinant."""
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return factors.solve, np.log(abs(factors.U.diagonal())).sum()


def _b_splines(position: np.ndarray) -> sparse.csr_array:
    knots = np.arange(-2.0, position.max() + 4)
    basis = sparse.csr_array(interpolate.BSpline.design_matrix(position, knots, 2))
    basis.eliminate_zeros()
    return basis


def _slopes_along(mask: np.ndarray, depth: np.ndarray) -> sparse.csr_array:
    """Derivatives parallel to the outline, along which a stroke or a fibre changes least."""
    axes, count = mask.ndim, mask.sum()
    normal = np.reshape(np.gradient(depth), (axes, *mask.shape))
    tensor = ndimage.gaussian_filter(normal[:, None] * normal * mask, (0, 0, *[3] * axes))
    tangents = np.linalg.eigh(tensor[..., mask].transpose(2, 0, 1))[1][..., :-1]
    inside = np.pad(mask, 1)
    index = np.where(inside, inside.cumsum().reshape(inside.shape) - 1, -1)
    ends = [[np.roll(index, shift, axis)[inside] for shift in (-1, 1)] for axis in range(axes)]
    tangents *= (np.min(ends, axis=(0, 1)) >= 0)[:, None, None]
    pick = sparse.eye_array(count, format="csr")
    slopes = [(pick[ahead] - pick[behind]) / 2 for ahead, behind in ends]
    rows = [sum(s * t[:, None] for s, t in zip(slopes, each, strict=True)) for each in tangents.T]
    return sparse.vstack([pick[:0], *rows], "csr")


def _spline(mask: np.ndarray, drift: sparse.csr_array, length: float, along: float) -> Spline:
    """A thin plate that bends over `length` pixels, and is held at 0 outside the mask."""
    affordable = math.ceil((mask.sum() / _MOST_NODES[mask.ndim]) ** (1 / mask.ndim))
    step = max(int(length / 2), affordable)
    mask = mask[windows.widened(windows.bounds(mask), 2 * step, mask.shape)]
    hats = [
        _b_splines(np.arange(n) / step) if step > 1 else sparse.eye_array(n, format="csr")
        for n in mask.shape
    ]
    basis = functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), hats)[mask.ravel()]
    free = basis.sum(axis=0) > 0
    basis, slopes = basis[:, free], gradient(tuple(hat.shape[1] for hat in hats))[:, free]
    laplacian = slopes.T @ slopes + 0.01 * sparse.eye_array(free.sum())
    bending = length * step ** (mask.ndim / 2 - 2) * laplacian
    roughness = sparse.vstack([bending.tocsr(), along * drift @ basis], "csr")
    precision = roughness.T @ roughness
    return Spline(basis, roughness, precision, factorised(precision)[1])
