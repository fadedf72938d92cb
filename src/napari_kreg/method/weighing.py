"""Several estimates of a fill, weighed locally by their errors on known pixels that were hidden.

The weights are those of stacked regression (Breiman, 1996): positive, with a sum of one, and with
the least squared error. So the mixture is no worse on those pixels than the best single estimate.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.grids import interpolated, repeated, smoothed, spread
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, Triple, grown, radii, triple

Mask = NDArray[np.bool_]

_LONGEST = 16  # pixels along a hidden block
_NEAR = 12  # pixels from a gap, within which blocks are hidden
_FINE = 1.0  # pixels; σ of the Gaussian that parts coarse from fine detail
_HIDDEN = (0.02, 0.25)  # the least and the most of the known pixels there
_CELL = 8  # pixels that have one set of shares
_RIDGE = 1e-3  # of an estimate's own error


def hidden_near(gaps: Mask, spacing: Spacing, blocks: float, origin: Triple = (0, 0, 0)) -> Mask:
    """About so many known `blocks` near the (z, y, x) `gaps`, and shaped like them.

    They are smaller where little is known, and fixed to the whole image, so that tiles agree.
    """
    missing, sides, near = np.count_nonzero(gaps), [], grown(gaps, radii(_NEAR, spacing, least=2))
    for axis, longest in enumerate(radii(_LONGEST, spacing, least=2)):
        runs = np.count_nonzero(np.diff(gaps, axis=axis)) / 2
        length = missing / runs * math.sqrt(1 - missing / gaps.size) if runs else longest
        sides.append(max(min(round(length), longest), 1))
        if longest:  # the border could only be extrapolated to, unlike most gaps
            near.swapaxes(0, axis)[[0, -1]] = False
    near &= ~gaps
    share = np.clip(blocks * math.prod(sides) / (np.count_nonzero(near) + 1), *_HIDDEN)
    each = zip(origin, gaps.shape, sides, strict=True)
    z, y, x = np.ix_(*(np.arange(first, first + n) // side for first, n, side in each))
    return np.asarray(near & (scrambled(z, y, x) < share))


def scrambled(z: NDArray[Any], y: NDArray[Any], x: NDArray[Any]) -> Array:
    """A number between 0 and 1 for each place, with no pattern."""
    bits = (z * 0x632BE5AB + y * 0x2545F491).astype(np.uint32) + (x * 0x9E3779B1).astype(np.uint32)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits ^= bits >> 15
        bits *= np.uint32(factor)
    return (bits >> 8).astype(np.float32) * np.float32(2**-24)


def coarse(image: Array, spacing: Spacing) -> Array:
    """Without its finest detail. Objects a few pixels wide keep their intensity."""
    widths = tuple(_FINE / step for step in spacing)
    once = smoothed(image, widths)
    return 2 * once - smoothed(once, widths)


class Mixture(NamedTuple):
    values: Array
    shares: Array  # (estimate, 1, z, y, x), in the coarse band
    error: Array  # the mean square that it had on the tested pixels nearby


def weighed(
    estimates: Sequence[Array],
    gaps: Mask,
    errors: Sequence[Array] | Array,
    tested: Mask,
    spacing: Spacing,
    lost: Array | None = None,
) -> Mixture:
    """The best mixture in the `gaps`, of estimates that made these `errors` on `tested` pixels.

    Arrays are (channel, z, y, x). Coarse and fine detail are weighed apart, so that an estimate
    which only has less noise cannot take an object's intensity away. `lost` is what the first
    estimate is known to miss in the gaps.
    """
    cells, values = _Cells(gaps, tested, spacing), np.array(estimates[0])
    changes, trials = (np.array(estimates) - values) * gaps, np.array(errors) * tested
    change, trial = coarse(changes, spacing), coarse(trials, spacing) if trials.size else trials
    known = None if lost is None else coarse(lost * gaps, spacing)[gaps]
    shares, error = cells.shares(change[:, gaps], trial[:, tested], known)
    values += (shares * change).sum(axis=0) * gaps
    change, trial = changes - change, trials - trial
    of_fine, more = cells.shares(change[:, gaps], trial[:, tested], None)
    values += (of_fine * change).sum(axis=0) * gaps
    return Mixture(values, shares, error + more)


class _Cells:
    """The grid on which shares are found."""

    def __init__(self, gaps: Mask, tested: Mask, spacing: Spacing) -> None:
        self._size, self._side = gaps.shape, triple(np.maximum(radii(_CELL, spacing), 1))
        self._shape = triple(-(-np.array(gaps.shape[1:]) // self._side))
        self._gaps, self._tested = self._numbered(gaps), self._numbered(tested)
        self._wanted = grown(self._gaps[1] > 0, (1, 1, 1))

    def shares(self, changes: Array, errors: Array, lost: Array | None) -> tuple[Array, Array]:
        """From a row for each estimate: of its values in the gaps, and its errors where tested."""
        count, errors = len(errors), errors.astype(float)
        first, second = np.triu_indices(count)
        products = [
            self._means(self._tested, errors[i] * errors[j])
            for i, j in zip(first, second, strict=True)
        ]
        # Where few pixels were tested, the moments come from ever farther away.
        density = self._tested[1][None] * np.float32(0.2 / math.prod(self._side) / self._size[0])
        means = spread(np.array(products), density, (1.0,) * 3)[:, self._wanted].T
        moments = np.empty((len(means), count, count))
        moments[:, first, second] = moments[:, second, first] = means

        # An empty background around a hole cannot tell who is right about an object inside it. So
        # the more the estimates differ there, the more all tested pixels have a say.
        apart = self._means(self._gaps, changes.var(axis=0))[self._wanted, None, None]
        expected = moments + apart * (errors @ errors.T) / (errors.var(axis=0).sum() + 1e-30)
        if lost is not None:
            near = spread(
                self._means(self._gaps, lost**2)[None], self._gaps[1][None].clip(0, 1), (1.0,) * 3
            )
            expected[:, 0, 0] += near[0, self._wanted]
        found = best_shares(expected)

        shares, error = np.zeros((count, *self._shape), "f"), np.zeros(self._shape, "f")
        shares[:, self._wanted] = found.T
        error[self._wanted] = np.einsum("ni,nij,nj->n", found, moments, found)
        shares = interpolated(shares, self._side, self._size).clip(0)
        shares /= shares.sum(axis=0) + np.float32(1e-20)
        return shares[:, None], repeated(error, self._side, self._size)

    def _numbered(self, pixels: Mask) -> tuple[NDArray[Any], Array]:
        """The cell of each true pixel, and how many of those each cell has."""
        places = [at // side for at, side in zip(pixels.nonzero()[1:], self._side, strict=True)]
        numbers = np.ravel_multi_index(places, self._shape)
        counts = np.bincount(numbers, minlength=math.prod(self._shape))
        return numbers, counts.astype(np.float32).reshape(self._shape)

    def _means(self, pixels: tuple[NDArray[Any], Array], values: NDArray[Any]) -> Array:
        numbers, counts = pixels
        sums = np.bincount(numbers, values, counts.size).astype(np.float32)
        return sums.reshape(self._shape) / np.maximum(counts, 1)


def best_shares(moments: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each matrix M, the w ≥ 0 with a sum of one that has about the least wᵀ M w.

    The estimate with the most negative weight is dropped, until none has one. If nothing was
    tested, the first has it all.
    """
    count = moments.shape[-1]
    eye, own = np.eye(count), np.einsum("nii->ni", moments)
    ridge = _RIDGE * own + 1e-6 * own.mean(axis=1, keepdims=True) + 1e-30 + 1e-20 * (1 - eye[0])
    moments, used = moments + ridge[:, None] * eye, np.ones(own.shape, bool)
    shares, open_ = np.empty(own.shape), np.arange(len(own))
    while len(open_):
        kept = used[open_]
        system = np.where(kept[:, None] & kept[..., None], moments[open_], eye)
        found = np.linalg.solve(system, 1.0 * kept[..., None])[..., 0]
        shares[open_] = found / found.sum(axis=1, keepdims=True)
        open_ = open_[shares[open_].min(axis=1) < 0]
        used[open_, shares[open_].argmin(axis=1)] = False
    return shares
