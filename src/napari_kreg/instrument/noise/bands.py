"""The power of small blocks in bands from coarse to fine, beside what a PSF lets through.

The basis is the principal components of white noise that the PSF has blurred. A component's
eigenvalue is the share of an object's power that reaches it, and no object has more power in
fine detail than in coarse. So power beyond that share is noise, or the PSF is wrong.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from napari_kreg.instrument.noise.blocks import Blocks, median_bias, share_of_ties

_Values = NDArray[np.float64]

SIDE = 12
# Under a round PSF, each band holds the polynomials of one order, and the last three hold the rest.
_EDGES = np.array([0, 2, 5, 9, 14, 20, 27, 35, 44, 54, 77, 104, 143])
SIZES = np.diff(_EDGES)
FINEST = 11  # the band that noise is measured in
MIDDLE = 9


def whole_blocks(planes: NDArray[Any], most: int) -> NDArray[np.float32]:
    """About `most` blocks that miss no pixel, one in each row."""
    if min(planes.shape[1:]) < SIDE:
        return np.zeros((0, SIDE * SIDE), np.float32)
    stride = max(SIDE // 3, int(np.ceil(np.sqrt(planes.size / most))))
    windows = sliding_window_view(planes, (SIDE, SIDE), axis=(1, 2))[:, ::stride, ::stride]
    values = windows.astype(np.float32).reshape(-1, SIDE * SIDE)
    return values[np.isfinite(values.sum(axis=1))]


def autocorrelation(
    psf: NDArray[Any], factor: tuple[int, ...], down: int = 1, size: Any = (SIDE, SIDE)
) -> _Values:
    """Of a (z, y, x) PSF, at the steps within a block of this size along the axes `down` and x."""
    sides = [size[0] if axis == down else 1 for axis in (0, 1)] + [size[1]]
    lags = [np.arange(1 - n, n) * step for n, step in zip(sides, factor, strict=True)]
    shape = [
        fft.next_fast_len(n + int(lag[-1]), real=True)
        for n, lag in zip(psf.shape, lags, strict=True)
    ]
    whole = fft.irfftn(np.abs(fft.rfftn(psf, shape)) ** 2, shape)
    return np.asarray(whole[np.ix_(*lags)].reshape(-1, len(lags[2])))


class Bands(NamedTuple):
    squares: NDArray[np.float32]  # [block, component]
    power: _Values  # [block, band]: the mean of the band's squares
    passed: _Values  # [band]: the mean of their eigenvalues
    mean: _Values  # [block]: its brightness where the finest bands look
    ties: _Values

    @classmethod
    def of(cls, values: NDArray[np.float32], correlation: _Values) -> "Bands":
        y, x = np.indices((SIDE, SIDE)).reshape(2, -1)
        covariance = correlation[y[:, None] - y + SIDE - 1, x[:, None] - x + SIDE - 1]
        centring = np.eye(SIDE * SIDE) - 1 / SIDE**2
        # Less a constant, the mean has the lowest eigenvalue of all, and is dropped.
        passed, basis = np.linalg.eigh(centring @ covariance @ centring - covariance.max())
        passed, basis = np.maximum(passed[:0:-1], 0), basis[:, :0:-1].T.astype(np.float32, "C")
        mean = np.einsum("bp,p->b", values, np.mean(basis[_EDGES[FINEST] :] ** 2, axis=0))
        components = np.einsum("bp,kp->bk", values - values[:, :1], basis)
        squares = np.square(components, out=components)
        power = np.add.reduceat(squares, _EDGES[:-1], axis=1) / SIZES
        passed = np.add.reduceat(passed, _EDGES[:-1]) / SIZES
        passed = passed / passed[0] + 1e-12
        return cls(squares, power, passed, mean.astype(float), share_of_ties(values))

    def even_power(self, blocks: NDArray[np.intp], unit: _Values) -> _Values:
        """In each band, what all its components have. Stripes and fibres fill only a few."""
        relative = self.squares[blocks] / unit[blocks, None]
        typical = np.minimum(relative, 10 * np.median(relative, axis=0)).mean(axis=0) / 0.94
        return np.array([np.median(part) for part in np.split(typical, _EDGES[1:-1])])

    def blocks(self, first: int = FINEST) -> Blocks:
        """With the noise measured in the bands from `first` on."""
        variance = np.average(self.power[:, first:], axis=1, weights=SIZES[first:])
        structure = np.average(self.power[:, :2], axis=1, weights=SIZES[:2])
        return Blocks(self.mean, structure, variance / median_bias(SIZES[first:].sum()), self.ties)
