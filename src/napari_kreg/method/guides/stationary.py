"""Kriging of a wide hole with the covariance of its surroundings, which holds their directions
and periods. The result is an expected value: it fades to the mean where they say nothing.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage

from napari_kreg.image.windows import Window, widened, within
from napari_kreg.method.guides.smooth import smooth_fill
from napari_kreg.method.weighing import Mask, best_shares
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, grown, radii

_AXES = (-3, -2, -1)
WIDE, _WIDE_IN_A_VOLUME = 5, 3  # pixels from the nearest known one
_TELLING = (0.35, 0.85)  # shares on the ring. A small one is chance, and would shade round cells.
_NUGGET = 0.005  # of the variance
_MOST_ITERATIONS = 40
_MOST_FACTORED = 600  # pixels of a rim; up to here, Cholesky's method is the faster
_FEWEST_KNOWN = 0.5  # of the ring around a hole; with fewer, it is a gap in a sparse scan


@dataclass(frozen=True)
class Piece:
    """A wide hole or a stretch of one, in a window. Lengths are in pixels of the finest axis."""

    window: Window
    hole: Mask
    share: Array  # falls to zero where the next stretch takes over
    depth: float
    spacing: Spacing

    def trust(self, image: Array, known: Mask) -> float:
        """The share of kriging beside a smooth and a flat fill, on a hidden ring around it."""
        image, known = image[:, *self.window], known[:, *self.window]
        ring = _near(np.clip(0.35 * self.depth, 3, 12), self.hole, self.spacing)
        rest, tested = known & ~ring, known & ring
        if not rest.any(axis=_AXES).all():
            return 0.0
        level = np.reshape(
            [np.median(c[r]) for c, r in zip(image, rest, strict=True)], (-1, 1, 1, 1)
        )
        fills = (
            smooth_fill(image, rest, self.spacing),
            self._kriged(image, rest, ring, ~ring),
            level,
        )
        errors = np.array([(np.sqrt(self.share) * (fill - image))[tested] for fill in fills], float)
        shares = best_shares((errors @ errors.T)[None])[0]
        return float(np.interp(shares[1], _TELLING, (0, 1)))

    def kriged(self, image: Array, known: Mask, *, filled: bool) -> Array:
        """The window. If the hole is `filled` well already, it adds to the covariance."""
        image, known = image[:, *self.window], known[:, *self.window]
        return self._kriged(image, known, self.hole, ~self.hole | filled)

    def _kriged(self, image: Array, known: Mask, hole: Mask, sampled: Mask) -> Array:
        size = hole.shape
        shape = [fft.next_fast_len(int(1.5 * n), True) if n > 1 else 1 for n in size]
        steps = np.nan_to_num(self.spacing, posinf=1.0)
        centre = ndimage.center_of_mass(self.share * hole)
        each = zip(size, centre, steps, strict=True)
        places = np.ix_(*((np.arange(n) - c) * step for n, c, step in each))
        weights = 1 / np.sqrt(1 + sum(p**2 for p in places) / max(1.2 * self.depth, 16) ** 2)
        mean = np.sum(weights * ~hole * image, _AXES, keepdims=True) / np.sum(weights * ~hole)
        detail = (image - mean).astype(np.float32)
        spectrum = _spectrum(detail, weights * sampled, shape, steps, max(2.5 * self.depth, 20))
        rim = known & _near(np.clip(self.depth / 2, 4, 16), hole, self.spacing)
        # The nearest pixels screen the others, so a quarter of those will do.
        thinned = rim & grown(hole, radii(1, self.spacing, least=1))
        thinned[..., ::2, ::2] = rim[..., ::2, ::2]
        rim = thinned if thinned.sum(axis=_AXES).max() <= _MOST_FACTORED else rim
        iterations = int(np.clip(2 * self.depth, 16, _MOST_ITERATIONS))
        return (mean + _conditional_mean(detail, rim, spectrum, shape, iterations)).astype("f")


def blended(
    image: Array, known: Mask, parts: Sequence[tuple[Piece, float]], *, filled: bool
) -> Array:
    """The image, with the given share of kriging in each piece."""
    if not any(share for _, share in parts):
        return image
    change, covers = np.zeros_like(image), np.zeros_like(image[0])
    for piece, share in parts:
        cover, window = piece.share * piece.hole, piece.window
        covers[window] += cover
        if share:
            kriged = piece.kriged(image, known, filled=filled)
            change[:, *window] += share * cover * (kriged - image[:, *window])
    return image + change / np.maximum(covers, 1)


def deeper_than(depth: int, holes: Mask, spacing: Spacing) -> Mask:
    return ~grown(~holes, radii(depth, spacing, least=1))


def pieces(holes: Mask, spacing: Spacing) -> Iterator[Piece]:
    """Those of the `holes` that have cores, which are far from any known pixel."""
    cores = deeper_than(WIDE if len(holes) == 1 else _WIDE_IN_A_VOLUME, holes, spacing)
    if not cores.any() or np.isfinite(spacing).sum() < 2:
        return
    steps = np.nan_to_num(spacing, posinf=1.0)
    labels, _ = ndimage.label(grown(cores, radii(4, spacing)))
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        near = widened(box, radii(10, spacing), holes.shape)
        if holes[near].all():
            continue
        depths = ndimage.distance_transform_edt(holes[near], steps) * (labels[near] == number)
        depth = float(depths.max())
        margin = radii(max(2.5 * depth, 24 if len(holes) == 1 else 16), spacing, least=4)
        for stretch in _stretches(box, steps, max(3 * depth, 64)):
            window = widened(stretch, margin, holes.shape)
            core = (labels[window] == number) & cores[window]
            own = np.zeros(holes.shape, bool)[window]
            own[within(stretch, window)] = True
            if not (own & core).any():
                continue
            hole = holes[window] & grown(core, radii(max(depth / 2, 12), spacing, least=2))
            ring = grown(hole, radii(4, spacing, least=1)) & ~hole
            if not ring.any() or holes[window][ring].mean() > 1 - _FEWEST_KNOWN:
                continue
            away = ndimage.distance_transform_edt(~(own & core), steps)
            share = np.clip(2 - away / max(0.8 * depth, 10), 0, 1).astype(np.float32)
            yield Piece(window, hole, share, depth, spacing)


def _spectrum(
    detail: Array, weights: NDArray[Any], shape: list[int], steps: NDArray[Any], reach: float
) -> Array:
    """Blackman and Tukey's estimate, for a variance of 1. The covariance fades over `reach`.

    The image is flattened first, or the edges of the window and the hole would pass for detail.
    """
    cycles = np.ix_(fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2]))
    slope = 0.01 + sum((2 * np.sin(np.pi * c) / s) ** 2 for c, s in zip(cycles, steps, strict=True))
    size = detail.shape[1:]
    pads = [(0, 0), *(((m - n) // 2, (m - n + 1) // 2) for n, m in zip(size, shape, strict=True))]
    flat = _filtered(np.pad(detail, pads, "reflect"), np.sqrt(slope, dtype="f"), shape)
    windowed = flat * np.pad(weights.astype(np.float32), pads[1:])
    covariance = fft.irfftn(np.abs(fft.rfftn(windowed, axes=_AXES)) ** 2, shape, _AXES)
    lags = np.ix_(*(fft.fftfreq(n, 1 / n) * s for n, s in zip(shape, steps, strict=True)))
    covariance *= np.exp(-0.5 * sum(lag**2 for lag in lags) / reach**2)
    spectrum = np.maximum(fft.rfftn(covariance, axes=_AXES).real, 0) / np.float32(slope)
    variance = fft.irfftn(spectrum, shape, _AXES)[:, :1, :1, :1]
    return np.asarray(spectrum / (variance + 1e-30))


def _conditional_mean(
    detail: Array, rim: Mask, spectrum: Array, shape: list[int], iterations: int
) -> Array:
    """`C[:, rim] (C[rim, rim] + nugget)⁻¹ detail[rim]`. A long rim takes conjugate gradients."""
    inside = (slice(None), *(slice(n) for n in detail.shape[1:]))
    noisy = spectrum + np.float32(_NUGGET)
    if rim.sum(axis=_AXES).max() <= _MOST_FACTORED:
        weights = np.stack(
            [_weights(*each, shape) for each in zip(detail, rim, noisy, strict=True)]
        )
        return _filtered(weights, spectrum, shape)[inside]
    inverse = 1 / noisy

    def dot(a: Array, b: Array) -> Array:
        return np.sum(a * b, _AXES, keepdims=True) + np.float32(1e-30)

    residual, weights = detail * rim, np.zeros_like(detail)
    direction, previous = np.zeros_like(detail), np.ones(1, np.float32)
    for _ in range(iterations):
        progress.report()
        eased = _filtered(residual, inverse, shape)[inside] * rim
        current = dot(residual, eased)
        direction, previous = eased + current / previous * direction, current
        product = _filtered(direction, noisy, shape)[inside] * rim
        length = current / dot(direction, product)
        weights += length * direction
        residual -= length * product
    return _filtered(weights, spectrum, shape)[inside]


def _weights(detail: Array, rim: Mask, spectrum: Array, shape: list[int]) -> Array:
    weights = np.zeros_like(detail)
    if rim.any():
        points = np.argwhere(rim)
        reach = np.ptp(points, axis=0)
        lags = np.ix_(*(np.arange(-r, r + 1) % n for r, n in zip(reach, shape, strict=True)))
        covariance = fft.irfftn(spectrum, shape)[lags]
        flat = np.ravel_multi_index(tuple((points - points.min(axis=0)).T), covariance.shape)
        matrix = covariance.take(flat[:, None] - flat + covariance.size // 2)
        factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        weights[rim] = linalg.cho_solve(factor, detail[rim], check_finite=False)
    return weights


def _filtered(values: Array, response: Array, shape: list[int]) -> Array:
    flat = int(shape[0] == 1)
    sizes, axes = shape[flat:], _AXES[flat:]
    return np.asarray(fft.irfftn(fft.rfftn(values, sizes, axes) * response, sizes, axes))


def _near(distance: float, pixels: Mask, spacing: Spacing) -> Mask:
    """At least one layer along every axis, however coarse."""
    steps = np.minimum(spacing, distance)
    return np.asarray(ndimage.distance_transform_edt(~pixels, steps) <= distance)


def _stretches(box: Window, steps: NDArray[Any], longest: float) -> Iterator[Window]:
    sides = []
    for part, step in zip(box, steps, strict=True):
        count = int(np.ceil((part.stop - part.start) * step / longest))
        ends = np.unique(np.linspace(part.start, part.stop, count + 1).astype(int))
        sides.append([slice(*pair) for pair in itertools.pairwise(ends)])
    return itertools.product(*sides)
