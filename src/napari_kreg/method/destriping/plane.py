"""Destriping one plane."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_kreg.method.destriping import equations, penalties
from napari_kreg.method.destriping.fibres import fibre_covariance, without_shading
from napari_kreg.method.destriping.gains import zero_of_gains
from napari_kreg.method.destriping.prior import Prior, measure_prior
from napari_kreg.runtime import progress

SMALLEST = 16  # pixels along each axis
_ROUGH_ROUNDS, _KERNEL_ROUNDS = 2, 3
# Neighbouring rows repeat each other's evidence, which the penalties count as independent.
_ROUGH_TRUST, _KERNEL_TRUST = 0.15, 0.5
_STRIPS = 8  # in which the prior is measured
_LINEAR_RANGE = 3.0  # near the zero of gains, in units of the noise
_LARGEST_LOG_GAIN = 3.0


class Stripes(NamedTuple):
    """`size` is their root mean square: in the image's units for offsets, a share for gains."""

    kind: str = "none"
    size: float = 0.0
    zero: float | None = None  # the value that gains leave as it is


@dataclass(frozen=True)
class _Plane:
    """In units of the typical noise. `zero` is None for offsets."""

    values: np.ndarray
    known: np.ndarray
    noise: np.ndarray
    zero: float | None

    def without(self, field: np.ndarray) -> np.ndarray:
        """The image less these stripes, with a smooth guess at its missing pixels.

        Gains are measured on a logarithmic scale. On a linear one, lowering the gains wherever
        there is detail would pass for an improvement.
        """
        image = _removed(self.values, field, self.zero).astype(np.float32)
        if self.zero is not None:
            image = np.arcsinh((image - self.zero) / _LINEAR_RANGE)
        if self.known.all():
            return image
        return np.where(self.known, image, penalties.local_mean(image, self.known, 2.0))

    def response(self, image: np.ndarray) -> np.ndarray:
        """How much each pixel of a result of `without` changes with its stripe."""
        if self.zero is None:
            return np.broadcast_to(np.float32(1), image.shape)
        return np.tanh(np.maximum(ndimage.gaussian_filter(image, 2.0), 0))


def destripe_plane(image: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, Stripes]:
    """A float64 image less its stripes. `missing` pixels are corrected, but give no evidence."""
    flat = _flat_areas(image)
    known = np.isfinite(image) & ~missing & ~flat
    if known.sum() < SMALLEST**2 // 2 or not np.ptp(image[known]):
        return image, Stripes()
    middle = np.median(image[known])
    values = np.where(known, image - middle, 0)
    extent = np.abs(values).max()
    noise = penalties.noise_levels(values / extent, known) * extent
    unit = np.median(noise[known])
    values, noise = (values / unit).astype(np.float32), (noise / unit).astype(np.float32)
    plane = _Plane(values, known, noise, zero_of_gains(values, noise, known))
    if plane.zero is not None:
        plane = replace(plane, noise=penalties.noise_levels(plane.without(np.zeros(1)), known))
    prior = measure_prior(*_steps_by_strip(plane), len(equations.knots_for(len(values))))
    if prior.is_empty:
        return image, Stripes()

    field = _estimate(plane, prior)
    if plane.zero is None:
        field, zero = field * unit, None
    else:
        zero = float(middle + unit * plane.zero)
    found = Stripes("offset" if zero is None else "gain", float(np.sqrt(np.mean(field**2))), zero)
    return np.where(flat, image, _removed(image, field, zero)), found


def _estimate(plane: _Plane, prior: Prior) -> np.ndarray:
    """The offset, or the logarithm of the gain, at each pixel."""
    height, width = plane.values.shape
    knots = equations.knots_for(height)
    tents, covariance = equations.tents(knots), prior.covariance()
    stripes, rounds = np.zeros((width, len(knots))), _ROUGH_ROUNDS + _KERNEL_ROUNDS
    fibres = 0 * covariance
    for done in range(rounds):
        rough = done < _ROUGH_ROUNDS
        image = plane.without(tents @ stripes.T)
        reach, trust = (1, _ROUGH_TRUST) if rough else (penalties.KERNEL_REACH, _KERNEL_TRUST)
        with progress.part(done / rounds, (done + 1) / rounds):
            matrix, right = equations.normal_equations(
                _penalties(plane, image, rough), reach, image, plane.response(image), knots
            )
        matrix, right = trust * matrix, trust * (right + matrix @ stripes.ravel())
        if rough:  # later the kernel knows the fibres, and they no longer show in the estimate
            everything = equations.solve(matrix, right, covariance, 0 * covariance)
            fibres = fibre_covariance(everything.reshape(stripes.shape), prior)
        stripes = equations.solve(matrix, right, covariance, fibres).reshape(stripes.shape)
    return tents @ without_shading(stripes, prior).T


def _penalties(
    plane: _Plane, image: np.ndarray, rough: bool
) -> Callable[[slice], equations.Penalty]:
    def penalty_for(rows: slice) -> equations.Penalty:
        noise, known = plane.noise[rows], plane.known[rows]
        if rough:
            weights = penalties.step_weights(np.diff(image[rows]), noise, known)
            return penalties.difference_penalty(weights)
        return penalties.kernel_penalty(image[rows], noise, known)

    return penalty_for


def _steps_by_strip(plane: _Plane) -> tuple[np.ndarray, np.ndarray]:
    """A robust mean of the stripes' steps between columns in each strip, and its precision."""
    knots = np.linspace(0, len(plane.values), _STRIPS + 1).round().astype(int)
    image = plane.without(np.zeros(1))
    steps, response = np.diff(image), plane.response(image)
    response = (response[:, 1:] + response[:, :-1]) / 2
    rest = np.gradient(steps, axis=0)
    for _ in range(3):
        progress.report()
        weights = penalties.step_weights(rest, plane.noise, plane.known) * response
        precision = np.add.reduceat(weights * response, knots[:-1], dtype=float)
        means = np.add.reduceat(weights * steps, knots[:-1]) / np.maximum(precision, 1e-30)
        rest = steps - response * np.repeat(means, np.diff(knots), axis=0)
    return means, precision


def _removed(image: np.ndarray, field: np.ndarray, zero: float | None) -> np.ndarray:
    if zero is None:
        return image - field
    return zero + (image - zero) * np.exp(-field.clip(-_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN))


def _flat_areas(image: np.ndarray) -> np.ndarray:
    """Padding and saturated areas, which carry no stripes and must not be given any."""
    values = np.nan_to_num(image)
    level = ndimage.maximum_filter(values, 5) == ndimage.minimum_filter(values, 5)
    # Without noise, the level ground between a few stripes is the best evidence there is.
    return ndimage.maximum_filter(level, 5) & (level.mean() < 0.5)
