"""Tell a smooth shadow `u = log t` from the specimen under it, in `log y = log x + u`.

The specimen is a Gaussian Markov field with the spectrum of the clear pixels, and counts less where
it is busy. The shadow's smoothness is the one with the most evidence (MacKay 1992), so a mask over
no shadow gets none.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage, optimize, sparse
from scipy.sparse.linalg import splu

from napari_kreg.image import windows
from napari_kreg.runtime import progress

# The length over which a spline may bend, in pixels, and its stiffness along the mask's outline.
_SPLINES = ((40, 4), (14, 4), (5, 4), (1.6, 4), (5, 0.5), (0.4, 2), (0.15, 0.3))
_LEAST_CONTRAST = 2e-3  # of log y; keeps the weights finite on a blank
_WEIGHT_RANGE = 1000  # a quiet pixel counts for this many busy ones at most
_CHANCE = 0.12  # texture explains this share of the level's variance by chance
_NEUTRAL = 0.35  # a shadow whose channels differ by less than this share is grey
_MOST_NODES = {1: 20_000, 2: 20_000, 3: 2_000}  # bounds the cost of a factorisation


def log_transmission(logs: np.ndarray, mask: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """Each channel's `u` at the masked pixels. `logs` is (channels, *spatial), and may hold NaN."""
    usable = (mask | clear) & np.isfinite(logs).all(axis=0)
    logs = np.where(usable, logs, 0)
    window, shadows = _Window(mask, clear, usable), _Shadows(mask)

    detail = np.array([(z - local_mean(z, clear, 4))[clear] for z in logs])
    covariance = detail @ detail.T / clear.sum() + _LEAST_CONTRAST**2 * np.eye(len(logs))
    root = np.linalg.cholesky(covariance)

    def unmixed(hues: np.ndarray | list[np.ndarray]) -> tuple[np.ndarray, list[_Specimen]]:
        """Colours in which the specimen's channels are independent, and the main hue is last."""
        whitened = np.linalg.solve(root, hues)
        shadow, specimen = (m / m.trace() for m in (whitened @ whitened.T, root.T @ root))
        # One hue leaves the other colours open. The specimen's axes decide, and not rounding.
        colours = root @ np.linalg.eigh(shadow + 1e-4 * specimen)[1]
        channels = np.tensordot(np.linalg.inv(colours), logs, 1)
        return colours, [_Specimen(z, window) for z in channels]

    colours, specimens = unmixed(np.ones((len(logs), 1)))
    rough = colours @ [_profile(each, shadows)[0] for each in specimens]
    if np.linalg.norm(rough - rough.mean(axis=0)) > _NEUTRAL * np.linalg.norm(rough):
        ink = [local_mean(z - local_mean(z, clear, 16), mask & usable, 3)[mask] for z in logs]
        colours, specimens = unmixed(ink)
    return colours @ [_shadow(each, shadows) for each in specimens]


def local_mean(values: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    """A local weighted mean, which far from any weight becomes the overall one."""
    total, weight = (ndimage.gaussian_filter(1.0 * weights * x, sigma) for x in (values, 1))
    return (total + 1e-6 * np.average(values, weights=weights + 1e-12)) / (weight + 1e-6)


@functools.cache
def _powers(axes: int, fine: float, coarse: float = 0) -> np.ndarray:
    """The squared sums of a Gaussian, less a coarser one, of its gradient and of its Laplacian."""
    pulse = np.pad(np.ones((1,) * axes), 16)
    band = ndimage.gaussian_filter(pulse, fine)
    band -= ndimage.gaussian_filter(pulse, coarse) if coarse else 0
    bent = ndimage.laplace(band)
    return np.array([(band**2).sum(), -(band * bent).sum(), (bent**2).sum()])


class _Spline(NamedTuple):
    basis: sparse.csr_array
    roughness: sparse.csr_array
    precision: sparse.csr_array
    log_determinant: float


class _Shadows:
    """What a shadow may look like: a profile across the mask's outline, plus a smooth spline."""

    def __init__(self, mask: np.ndarray) -> None:
        inward, outward = (ndimage.distance_transform_edt(side) for side in (mask, ~mask))
        depth = ndimage.gaussian_filter(inward - outward + ~mask, 1)
        levels = depth[mask] - depth[mask].min()
        self.profile = _b_splines(levels / max(1.5, levels.max() / 48))
        self.spline = functools.cache(functools.partial(_spline, mask, _slopes_along(mask, depth)))


def _gradient(shape: tuple[int, ...]) -> sparse.csr_array:
    """The differences between all neighbours of a flattened array."""
    index = np.arange(math.prod(shape)).reshape(shape)
    heads, tails = (
        np.concatenate([np.delete(index, end, axis).ravel() for axis in range(len(shape))])
        for end in (0, -1)
    )
    pick = sparse.eye_array(index.size, format="csr")
    return pick[heads] - pick[tails]


def _factorised(matrix: sparse.sparray) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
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


def _spline(mask: np.ndarray, drift: sparse.csr_array, length: float, along: float) -> _Spline:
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
    basis, slopes = basis[:, free], _gradient(tuple(hat.shape[1] for hat in hats))[:, free]
    laplacian = slopes.T @ slopes + 0.01 * sparse.eye_array(free.sum())
    bending = length * step ** (mask.ndim / 2 - 2) * laplacian
    roughness = sparse.vstack([bending.tocsr(), along * drift @ basis], "csr")
    precision = roughness.T @ roughness
    return _Spline(basis, roughness, precision, _factorised(precision)[1])


class _Window:
    """The values, slopes and curvatures of the usable pixels, as rows of one matrix."""

    def __init__(self, mask: np.ndarray, clear: np.ndarray, usable: np.ndarray) -> None:
        self.mask, self.clear, self.usable = mask, clear, usable
        self.room = ndimage.distance_transform_edt(np.pad(clear, 1))[(slice(1, -1),) * mask.ndim]
        slopes = _gradient(mask.shape)
        slopes = slopes[abs(slopes) @ ~usable.ravel() == 0]
        parts = sparse.eye_array(mask.size, format="csr")[usable.ravel()], slopes, slopes.T @ slopes
        self.rows = sparse.vstack([part.tocsr() for part in parts], "csr")
        self.order = np.repeat(range(3), [part.shape[0] for part in parts])
        self.reach = abs(self.rows)
        self.near = self.reach @ mask.ravel() > 0
        self.masked_rows = self.rows[self.near][:, mask.ravel()]


class _Specimen:
    """The likelihood of a shadow in one channel `z`, learnt from the clear pixels."""

    def __init__(self, z: np.ndarray, window: _Window) -> None:
        self.z, self.window = z, window
        inner = window.room >= min(2, window.room.max())
        quiet, busy = np.quantile(self._activity(z)[inner], (0.3, 0.98)) + 1e-4
        self.limits = max(quiet, busy / _WEIGHT_RANGE), busy
        self.weights = self.weights_without(0)
        self.terms = self._spectrum()
        data = self._departures(np.zeros_like(z))
        self.terms /= self._inflation(window.rows.T @ (self._row_weights(self.weights) * data))
        self.data = data[window.near]

    def weights_without(self, shadow: np.ndarray | float) -> np.ndarray:
        """Low where the specimen is busy: its edges and particles say little of the shadow."""
        lifted, (low, high) = self.z.copy(), self.limits
        lifted[self.window.mask] -= shadow
        return low / (low + np.minimum(self._activity(lifted), high))

    def equations(
        self, basis: sparse.csr_array, weights: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The normal equations for a shadow in this basis."""
        progress.report()
        design = self.window.masked_rows @ basis
        weighted = design.T @ sparse.diags_array(self._row_weights(weights)[self.window.near])
        return weighted @ design, weighted @ self.data

    def follow_texture(self, shadow: np.ndarray) -> None:
        """Busy tissue is often darker than the blank beside it, and is no shadow for that."""
        clear, usable, lifted = self.window.clear, self.window.usable, self.z.copy()
        lifted[self.window.mask] -= shadow
        # A shadow's edge, and the noise that is stronger under it, must not pass for texture.
        band = usable * (local_mean(lifted, usable, 1) - local_mean(lifted, usable, 2))
        activity = ndimage.gaussian_filter(band**2, 1.5)
        low, high = np.quantile(activity[clear], (0.3, 0.98)) + 1e-4
        weights = low / (low + np.minimum(activity, high))
        quiet = ndimage.gaussian_filter(weights, 2)
        quiet -= np.average(quiet[clear], weights=weights[clear])
        moments = np.cov(quiet[clear], self.z[clear], aweights=weights[clear]) + 1e-12
        explained = moments[0, 1] ** 2 / moments.diagonal().prod() + 1e-12
        level = max(1 - _CHANCE / explained, 0) * moments[0, 1] / moments[0, 0] * quiet
        self.data = self._departures(level)[self.window.near]

    def _departures(self, level: np.ndarray) -> np.ndarray:
        """The rows' data, less `level` and the local mean that the clear pixels have beyond it."""
        window = self.window
        mean = local_mean(self.z - level, self.weights * window.clear, 16)
        data = window.rows @ (self.z - mean).ravel()
        data[window.order == 0] -= level[window.usable]
        return np.asarray(data)

    def _activity(self, z: np.ndarray) -> np.ndarray:
        usable = self.window.usable
        return ndimage.gaussian_filter((usable * (z - local_mean(z, usable, 1))) ** 2, 1.5)

    def _row_weights(self, weights: np.ndarray) -> np.ndarray:
        reach = self.window.reach
        mean = reach.sum(axis=1) / (reach @ (1 / weights.ravel()) + 1e-30)
        return self.terms[self.window.order] * mean

    def _spectrum(self) -> np.ndarray:
        """The precisions of values, slopes and curvatures that explain the power in five bands."""
        clear, rows, smooth, fine = self.window.clear, [], self.z, 0.0
        for coarse in (0.6, 1.2, 2.4, 4.8, 9.6):
            smoother, powers = local_mean(self.z, clear, coarse), _powers(clear.ndim, fine, coarse)
            power = np.mean(((smooth - smoother) ** 2 * self.weights)[clear]) / powers[0] + 1e-4
            rows.append(power * powers / powers[0])
            smooth, fine = smoother, coarse
        terms = optimize.nnls(np.array(rows), np.ones(len(rows)))[0]
        return terms / (rows @ terms).max()

    def _inflation(self, score: np.ndarray) -> float:
        """Variance inflation: how much more the clear specimen resembles shadows than modelled."""
        ratios = [0.05]
        for sigma in (1.5, 3, 6):
            if (far := self.window.room > 2 * sigma + 1).any():
                seen = ndimage.gaussian_filter(score.reshape(far.shape), sigma)[far]
                expected = self.weights[far].mean() * self.terms @ _powers(far.ndim, sigma)
                ratios.append(0.7 * np.mean(seen**2) / expected)
        return max(ratios)


def _profile(specimen: _Specimen, shadows: _Shadows) -> tuple[np.ndarray, sparse.csr_array]:
    """The shadow as a function of the depth in the mask, and the precision of its prior.

    Each step has a variance of its own, so the profile is flat wherever the data allow.
    """
    information, target = specimen.equations(shadows.profile, specimen.weights)
    steps, variance = np.eye(len(target)) - np.eye(len(target), k=-1), np.full(len(target), 100.0)
    for _ in range(8):
        covariance = np.linalg.inv(information.toarray() + steps.T / variance @ steps)
        levels = covariance @ target
        determined = 1 - np.diag(steps @ covariance @ steps.T) / variance
        size, count = ndimage.gaussian_filter1d([(steps @ levels) ** 2, determined], 1)
        variance = size / (count.clip(0) + 1e-9) + 1e-8
    return shadows.profile @ levels, sparse.csr_array(steps.T / variance @ steps)


def _shadow(specimen: _Specimen, shadows: _Shadows) -> np.ndarray:
    """The profile together with the spline that has the most evidence."""
    specimen.follow_texture(_profile(specimen, shadows)[0])
    rough, prior = _profile(specimen, shadows)
    weights = np.maximum(specimen.weights, specimen.weights_without(rough))
    scale = specimen.terms @ (10, 1, 0.1) * weights[specimen.window.mask].mean()
    found = []
    for length, along in _SPLINES:
        spline = shadows.spline(length, along)
        basis = sparse.hstack([shadows.profile, spline.basis], "csr")
        information, target = specimen.equations(basis, weights)
        precision = sparse.block_diag([prior, scale * spline.precision])
        solve, cost = _factorised(information + precision)
        x = solve(target)
        cost -= x @ target + spline.log_determinant + spline.basis.shape[1] * math.log(scale)
        found.append((cost, basis, spline, x))
    _, basis, spline, x = min(found, key=lambda each: each[0])
    for _ in range(3):
        # Reweighting lets the spline bend at the shadow's edges, and stiffens it between them.
        bends = abs(spline.roughness @ x[prior.shape[0] :])
        stiffness = scale * (2 / (bends / (bends.mean() + 1e-12) + 0.1) + 1e-3)
        precision = spline.roughness.T @ sparse.diags_array(stiffness) @ spline.roughness
        information, target = specimen.equations(basis, specimen.weights_without(basis @ x))
        x = _factorised(information + sparse.block_diag([prior, precision]))[0](target)
    return basis @ x
