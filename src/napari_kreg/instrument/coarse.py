"""A whole stack, deconvolved in bins with the whole cone. It tells where the haze comes from."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import window_at
from napari_kreg.instrument.cone import canvas_of
from napari_kreg.instrument.operators.blur import DepthConvolution
from napari_kreg.instrument.operators.convolution import Convolution
from napari_kreg.instrument.operators.fourier import fast_length
from napari_kreg.instrument.optics import Cone
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Triple

_EVEN_SHARE = 0.3  # of the darkest light, which is at first taken for an even background

# Trying other cones.
_TRIAL_SIDE, _TRIAL_ITERATIONS = 48, 50
_OPENINGS = (1.0, 0.82, 0.69, 0.58, 0.49, 0.41)
_CLEARLY_BETTER, _BETTER = 0.7, 0.9  # the share of the squared misfit that may be left


class Bins(NamedTuple):
    """The mean light above darkness in each bin, and the share of its pixels that are known."""

    light: Array
    known: Array


class Coarse(NamedTuple):
    """`light ≈ cone ∗ sources + even`. The stack is the first corner of the periodic `sources`."""

    sources: Array
    even: float
    expected: Array  # on the same canvas
    misfit: float


def blur_on(
    shape: Triple, depth: int, psfs: Sequence[np.ndarray], cone: Cone
) -> Callable[..., Array]:
    """On a canvas whose planes from `depth` on lie beyond the last, and then before the first."""
    if len(psfs) == 1:
        return Convolution(psfs[0], shape, "fft")
    planes = np.arange(shape[0])
    planes[(depth + shape[0]) // 2 :] -= shape[0]
    return DepthConvolution((psfs, cone.knots), planes, shape)


def deconvolve(bins: Bins, cone: Cone, iterations: int) -> Coarse:
    """Richardson and Lucy's iteration, with Nesterov's momentum.

    The specimen may go on beyond every side. Only the bound at darkness tells in which planes
    smooth light arose, so this takes many steps; in bins they are cheap.
    """
    size = bins.light.shape
    depth, height, width = canvas_of(size, cone.reach)
    shape = depth, fast_length(height), fast_length(width)
    frame = np.s_[0, : size[0], : size[1], : size[2]]
    blur = blur_on(shape, size[0], cone.layers, cone)
    ratios, work = (np.zeros((1, *shape), np.float32) for _ in range(2))
    unit = float(np.average(bins.light.clip(0), weights=bins.known)) or 1.0
    light, weights = bins.known * bins.light.clip(0) / np.float32(unit), bins.known

    def back(values: Array) -> Array:
        ratios[frame] = values
        # What the stack hardly sees stays as it is.
        return np.maximum(blur(ratios, adjoint=True, out=work), 1e-5, out=work)

    unseen = 1 / back(weights)
    darkest = np.quantile(light[weights > 0] / weights[weights > 0], 0.01)
    even = last_even = _EVEN_SHARE * float(darkest)
    sources, last = (np.full_like(work, 1 - even) for _ in range(2))
    for step in progress.counted(range(iterations)):
        momentum = max(0.0, (step - 1) / (step + 2))
        last -= sources
        last *= -momentum
        last += sources
        ahead = np.maximum(last, np.multiply(sources, 0.1, out=work), out=last)
        ahead += 1e-9  # numbers that are nearly zero are slow
        even_ahead = max(even + momentum * (even - last_even), 0.1 * even)
        ratio = light / np.maximum(blur(ahead, out=work)[frame] + even_ahead, 1e-6)
        last_even, even = even, even_ahead * float(ratio.sum() / weights.sum())
        ahead *= back(ratio)
        ahead *= unseen
        last, sources = sources, ahead
    expected = blur(sources, out=work) + even
    errors = np.square(light - weights * expected[frame]) / (expected[frame] + 0.01)
    return Coarse(unit * sources[0], unit * even, unit * expected[0], float(errors.mean()))


def fitting_opening(bins: Bins, cone: Cone) -> float:
    """How fast the stack's haze widens, as a share of the cone's. It is 1 unless clearly less.

    Real cones open more slowly than the objective's aperture says, since the steepest rays are
    lost on the way. Too wide a cone would leave false sheets of light at the top and the bottom.
    """
    bins = _busiest(bins)
    cone = replace(cone, layers=tuple(_within(layer, bins.light.shape) for layer in cone.layers))
    best, least = 1.0, np.inf
    for opening in _OPENINGS:
        misfit = deconvolve(bins, cone.narrowed(opening), _TRIAL_ITERATIONS).misfit
        if not misfit < (_CLEARLY_BETTER if best == 1 else _BETTER) * least:
            break
        best, least = opening, misfit
    return best


def _busiest(bins: Bins) -> Bins:
    """The window in which the light changes most with the focus."""
    both = bins.known[1:] * bins.known[:-1]
    change = (both * np.square(np.diff(bins.light, axis=0))).sum(axis=0) + 1e-20 * bins.known.sum(0)
    busy = ndimage.uniform_filter(change, _TRIAL_SIDE, mode="constant")
    centre = np.unravel_index(busy.argmax(), busy.shape)
    last = np.subtract(busy.shape, _TRIAL_SIDE).clip(0)
    starts = np.clip(np.subtract(centre, _TRIAL_SIDE // 2), 0, last)
    window = (slice(None), *window_at(starts, (_TRIAL_SIDE,) * 2))
    return Bins(bins.light[window], bins.known[window])


def _within(psf: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    y, x = (max(n // 2 - max(size[1:]), 0) for n in psf.shape[1:])
    return psf[:, y : psf.shape[1] - y, x : psf.shape[2] - x]
