"""What small blocks of an image hold in coarse, middling and fine detail.

A block is split into components, from smooth to rough along each axis. Under Gaussian noise they
are nearly independent, so choosing blocks by some components does not bias the others.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.instrument.noise.model import Values

SIDE = 10
SMALL_SIDE = 5  # such blocks follow the brightness of small objects
TIED = 1.0001  # values within this factor are equal: rounding, which differs by machine, ranks them
_LONE = 0.8
_FINE_SHARE, _COARSE_SHARE = 0.3, 0.25  # of the noise's power
FINE_FREQUENCIES = np.linspace(0, 0.5, 33)
SQUARED_FREQUENCIES = FINE_FREQUENCIES[:, None] ** 2 + FINE_FREQUENCIES**2
_TYPICAL_SIGNAL = np.exp(-20 * SQUARED_FREQUENCIES) / (SQUARED_FREQUENCIES + 1e-3)


class Sample(NamedTuple):
    """(z, y, x) values with NaN for the missing ones, and where they lie in their plane.

    The places of the rows and columns are shares of its height and width.
    """

    values: NDArray[Any]
    rows: Values
    columns: Values

    @classmethod
    def whole(cls, values: NDArray[Any]) -> "Sample":
        return cls(values, *((np.arange(n) + 0.5) / n for n in values.shape[1:]))


class Readings(NamedTuple):
    """For each block. Pure noise would give its variance as `fine`, `middle` and `coarse`."""

    mean: Values  # the brightness, where the fine detail looks
    fine: Values
    middle: Values
    coarse: Values
    ties: Values  # the share of its neighbouring pixels that are exactly equal
    y: Values
    x: Values
    freedom: Values  # the number of independent squares that `fine` is worth
    leak: float = 1.0  # the most power that detail can have in `fine`, over that in `middle`

    def over(self, factor: Any) -> "Readings":
        return self._replace(
            fine=self.fine / factor, middle=self.middle / factor, coarse=self.coarse / factor
        )


@cache
def components(side: int) -> Values:
    """[order, pixel] along one axis: the principal components of smooth profiles."""
    steps, centring = np.arange(side), np.eye(side) - 1 / side
    covariance = np.exp(-np.square(steps[:, None] - steps) / (4 * 1.2**2))
    return np.linalg.eigh(centring @ covariance @ centring + 10 / side)[1].T[::-1]


@cache
def _basis(side: int) -> NDArray[np.float32]:
    """[component, pixel] of a block."""
    return np.kron(components(side), components(side)).astype(np.float32)


def expected_squares(spectrum: Values, side: int = SIDE) -> Values:
    """Of each component but the mean, given the power at frequencies from 0 to ½."""
    responses = _responses(spectrum.shape[-1], side)
    return (responses @ spectrum @ responses.T).reshape(*spectrum.shape[:-2], -1)[..., 1:]


@cache
def _responses(count: int, side: int) -> Values:
    power = np.abs(np.fft.rfft(components(side), 2 * count - 2)) ** 2
    power[:, [0, -1]] /= 2
    return power / power.sum(axis=1, keepdims=True)


class Blocks(NamedTuple):
    """Blocks that miss no pixel."""

    values: NDArray[np.float32]  # [block, pixel]
    squares: NDArray[np.float32]  # [block, component]
    y: Values
    x: Values
    independent: float  # the share of a block that no other holds
    ties: Values  # see `Readings`

    @classmethod
    def of(cls, samples: Sequence[Sample], side: int, most: int) -> "Blocks | None":
        """None if so many pixels are missing that whole blocks are rare."""
        if min(samples[0].values.shape[1:]) < side:
            return None
        values, y, x, independent = _cut(samples, (side, side), most)
        counts = _counts(np.isfinite(values))
        whole = counts == side * side
        if whole.sum() < max(30, 0.1 * np.count_nonzero(counts)):
            return None
        centred = (values - values[:, :1]).astype(np.float32)  # exactly zero where all are equal
        centred -= _sums(centred)[:, None] / side**2
        kept = whole & ~_has_lone_pixel(centred)
        values, squares = values[kept], np.square(centred[kept] @ _basis(side)[1:].T)
        ties = _counts(values[:, 1:] == values[:, :-1]) / (side**2 - 1)
        return cls(values, squares, y[kept], x[kept], independent, ties)

    def read(self, spectrum: Values | None, passed: Values | None) -> Readings:
        """The fine band is where objects are weakest. `passed` is a PSF's power spectrum."""
        side = round(self.values.shape[1] ** 0.5)
        signal = _TYPICAL_SIGNAL if passed is None else _TYPICAL_SIGNAL * passed
        noise = np.ones(side**2 - 1) if spectrum is None else expected_squares(spectrum, side)
        # Where a filter has left little noise, that of rounding shows: such components count less.
        worth, strength = np.sqrt(noise), expected_squares(signal, side)
        # A component ties with its transpose. Both are counted in the middle of their ranks.
        ahead = (strength > TIED * strength[:, None]) + 1.0 * (TIED * strength > strength[:, None])
        below = ahead @ worth / (2 * TIED * worth.sum())
        shares = (np.digitize(below, [_COARSE_SHARE, 1 - _FINE_SHARE]) == np.c_[:3]) * worth
        shares /= shares.sum(axis=1, keepdims=True) + 1e-30
        coarse, middle, fine = (shares / noise).astype(np.float32) @ self.squares.T
        profile = np.r_[0, shares[2]] @ np.square(_basis(side))
        freedom = np.full(len(fine), self.independent / np.sum(shares[2] ** 2))
        leak = 1.0
        if passed is not None:  # a point has the finest detail of all objects
            _, in_middle, in_fine = shares / noise @ expected_squares(passed, side)
            leak = min(3 * in_fine / (in_middle + 1e-30), 1)
        mean = np.einsum("bp,p->b", self.values, profile)
        return Readings(mean, fine, middle, coarse, self.ties, self.y, self.x, freedom, leak)


def read_with_gaps(samples: Sequence[Sample], most: int) -> Readings:
    """From the residuals of a polynomial that is fitted to the known pixels of each block."""
    known = np.concatenate([np.isfinite(sample.values) for sample in samples])
    # The density around a known pixel, which wide holes do not lower.
    near = ndimage.uniform_filter(known, (1, 6, 6), np.float32, mode="wrap")[known]
    density = (36 * float(near.mean()) - 1) / 35
    side = int(np.clip(np.ceil(np.sqrt(20 / max(density, 0.01))), 6, 24))
    size = np.minimum(known.shape[1:], side if min(known.shape[1:]) > 2 else 3 * side)
    values, rows, columns, independent = _cut(samples, tuple(size), most)

    y, x = (np.indices(size.tolist()).reshape(2, -1).T / size - 0.5).T
    order = 4 if density > 0.9 and size.min() > 4 else 3 if density > 0.6 else 2
    powers = [(i, j) for i in range(min(order + 1, size[0])) for j in range(order + 1 - i)]
    basis, terms = np.stack([y**i * x**j for i, j in powers], axis=1), len(powers)

    seen = np.isfinite(values)
    count = _counts(seen)
    mean = _sums(np.where(seen, values, 0)) / np.maximum(count, 1)
    centred = np.where(seen, values - mean[:, None], 0)
    enough = (count >= terms + 5) & ~(_has_lone_pixel(centred) & (count > 12))
    values, seen, count, mean, centred = (a[enough] for a in (values, seen, count, mean, centred))
    moments = centred @ basis
    products = np.einsum("pi,pj->pij", basis, basis).reshape(len(basis), -1)
    normal = (seen @ products).reshape(-1, terms, terms) + 1e-10 * np.eye(terms)
    explained = np.sum(np.linalg.solve(normal, moments[..., None])[..., 0] * moments, axis=1)
    fine = np.maximum(np.sum(centred**2, axis=1) - explained, 0) / (count - terms)
    fine[fine < 1e-20] = 0
    coarse = np.abs(explained) / (terms - 1)
    middle = fine**0.2 * coarse**0.8  # a guess: such a fit leaves much detail in its residuals
    return Readings(
        mean, fine, middle, coarse, _ties(values), rows[enough], columns[enough],
        (count - terms) * independent,
    )  # fmt: skip


def _cut(
    samples: Sequence[Sample], size: tuple[int, ...], most: int
) -> tuple[NDArray[Any], Values, Values, float]:
    """About `most` blocks as rows, their centres, and the share of each that no other holds."""
    pixels = sum(sample.values.size for sample in samples)
    stride = max(max(size) // 3, int(np.sqrt(pixels / most))) | 1  # odd, for a mosaic's every site
    parts = []
    for values, rows, columns in samples:
        windows = sliding_window_view(values, size, axis=(1, 2))[:, ::stride, ::stride]
        _, down, across = np.indices(windows.shape[:3]).reshape(3, -1) * stride
        centres = rows[down + size[0] // 2], columns[across + size[1] // 2]
        parts.append((windows.reshape(len(down), -1), *centres))
    blocks, y, x = map(np.concatenate, zip(*parts, strict=True))
    return blocks, y, x, min(1.0, float(np.prod(np.minimum(1.3 * stride / np.array(size), 1))))


def _sums(rows: NDArray[Any]) -> NDArray[Any]:
    """On rows this short, a product is several times as fast as `sum`."""
    return np.asarray(rows @ np.ones(rows.shape[1], np.result_type(rows, np.float32)))


def _counts(rows: NDArray[np.bool_]) -> Values:
    return _sums(rows.astype(np.float32)).astype(float)


def _has_lone_pixel(centred: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether one pixel holds most of a block's variance. It may be hot, or a sharp object."""
    squares = np.square(centred)
    return _counts(squares > _LONE * _sums(squares)[:, None]) > 0


def _ties(values: NDArray[Any]) -> Values:
    steps = np.diff(values)
    pairs, singles = (float(np.isfinite(array).sum()) for array in (steps, values))
    if 2 * pairs * values.size < singles**2:  # far fewer than by chance: every other is missing
        steps = values[:, 2:] - values[:, :-2]
    return np.asarray((steps == 0).sum(axis=1) / np.maximum(np.isfinite(steps).sum(axis=1), 1))
