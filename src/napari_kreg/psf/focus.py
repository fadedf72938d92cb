"""The light near the focus of an objective, as a function of the defocus and the radius.

B. Richards and E. Wolf, Proc. R. Soc. A 253, 358 (1959) give the field of a lens of high aperture,
and P. Török, P. Varga, Z. Laczik and G. R. Booker, JOSA A 12, 325 (1995) carry it into a sample of
another refractive index. By reciprocity, it is also the image of a dye that turns freely.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse, special

# Radii are in units of wavelength / NA. Far from the axis, rays do as well as waves.
_STEP, _WAVES_UP_TO, _GROWTH = 1 / 64, 24.0, 1.02
_FEWEST_ANGLES, _MOST_ANGLES = 128, 4096


def radii_up_to(reach: float, unit: float) -> np.ndarray:
    """Steps that resolve the rings, and then ever longer ones. `unit` is wavelength / NA."""
    near = np.arange(0, min(reach / unit + 2 * _STEP, _WAVES_UP_TO), _STEP) * unit
    count = math.ceil(math.log(max(reach / near[-1], 1), _GROWTH))
    return np.r_[near, near[-1] * _GROWTH ** np.arange(1, count + 1)]


@dataclass(frozen=True)
class Focus:
    """A point `depth` into the sample. Defocus is the objective's travel towards the sample."""

    na: float
    wavelength: float
    immersion: float
    sample: float
    depth: float = 0.0

    def intensity(self, defocus: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """As [defocus, radius], with a total of 1 in each plane. It is sharpest at no defocus."""
        travel = defocus + self._sharpest()
        waves = int(np.count_nonzero(np.diff(radii, prepend=0) <= 1.001 * radii[1]))
        near = self._of_waves(travel, radii[:waves])
        return near if waves == len(radii) else np.c_[near, self._of_rays(travel, radii[waves:])]

    def _rings(self, count: int) -> tuple[np.ndarray, ...]:
        return _pupil(self.na, self.immersion, self.sample, count)

    def _sharpest(self) -> float:
        """The travel at which the point is brightest, from where it would lie on the glass."""
        if self.sample == self.immersion or not self.depth:
            return self.depth
        _, outer, inner, *_ = self._rings(_FEWEST_ANGLES)
        # Each ray crosses the axis at its own place, and the brightest lies among these.
        crossings = self.depth * self.immersion / self.sample * (outer / inner)[[0, -16]]
        travel = np.linspace(
            crossings.min() - self.wavelength, crossings.max() + self.wavelength, 400
        )
        return float(travel[self._of_waves(travel, np.zeros(1)).argmax()])

    def _of_waves(self, travel: np.ndarray, radii: np.ndarray) -> np.ndarray:
        k = 2 * math.pi / self.wavelength
        turns = k * self.na * (radii[-1] + np.abs(travel).max())
        count = int(np.clip(2 ** math.ceil(math.log2(1 + turns)), _FEWEST_ANGLES, _MOST_ANGLES))
        across, outer, inner, amplitudes, areas = self._rings(count)
        path = np.outer(travel, self.immersion * outer) - self.depth * self.sample * inner
        cos, sin = np.cos(k * path), np.sin(k * path)
        phase = np.maximum(k * np.outer(across, radii), 1e-6)
        j0, j1 = special.j0(phase), special.j1(phase)
        power = np.zeros((len(travel), len(radii)))
        for amplitude, bessel in zip(amplitudes, (j0, j1, 2 * j1 / phase - j0), strict=True):
            weighted = (amplitude * areas)[:, None] * bessel
            power += np.square(cos @ weighted) + np.square(sin @ weighted)
        return power * k**2 / (2 * math.pi)

    def _of_rays(self, travel: np.ndarray, radii: np.ndarray) -> np.ndarray:
        across, outer, inner, amplitudes, areas = self._rings(_MOST_ANGLES)
        light = areas * np.square(amplitudes).sum(axis=0)
        slopes = across / (self.immersion * outer), across / (self.sample * inner)
        edges = np.r_[radii, radii[-1] * _GROWTH] / math.sqrt(_GROWTH)
        landings = np.abs(np.outer(travel, slopes[0]) - self.depth * slopes[1])
        rings = [np.histogram(landing, edges, weights=light)[0] for landing in landings]
        return np.array(rings) / (math.pi * np.diff(edges**2))


@lru_cache(maxsize=8)
def _pupil(na: float, immersion: float, sample: float, count: int) -> tuple[np.ndarray, ...]:
    """For each ring of the pupil: `n sin θ`, `cos θ` in both media, three amplitudes, its area.

    The amplitudes are those of the Bessel functions of order 0, 1 and 2, for a total power of 1.
    Light beyond the critical angle comes only from dye that touches the glass, and is left out.
    """
    angles = (np.arange(count) + 0.5) / count * math.asin(min(na, sample) / immersion)
    across, outer = immersion * np.sin(angles), np.cos(angles)
    inner = np.sqrt(1 - (across / sample) ** 2)
    # Fresnel's transmission of the two polarisations.
    s = outer / (immersion * outer + sample * inner)
    p = outer / (sample * outer + immersion * inner)
    orders = [s + p * inner, math.sqrt(2) * p * across / sample, s - p * inner]
    amplitudes = np.array(orders) / np.sqrt(outer)
    areas = across * immersion * outer * (angles[1] - angles[0])
    return across, outer, inner, amplitudes / np.sum(areas * amplitudes**2) ** 0.5, areas


def through_pinhole(profiles: np.ndarray, radii: np.ndarray, radius: float) -> np.ndarray:
    """Each profile's mean over a disc of this radius, around each of the `radii`."""
    if radius < radii[1]:
        return profiles
    # Rings of the disc, by Gauss's rule, and evenly spaced points on each.
    count = min(4 + math.ceil(radius / radii[1] / 8), 64)
    nodes, weights = special.roots_legendre(count)
    rings = radius * (nodes + 1) / 2
    turns = np.cos(np.pi * (np.arange(2 * count) + 0.5) / count / 2)
    r, ring = radii[:, None, None], rings[:, None]
    distances = np.sqrt(r**2 + ring**2 + 2 * r * ring * turns).reshape(len(radii), -1)
    shares = np.repeat(weights * rings, len(turns))
    return means_at(profiles, radii, distances, shares / shares.sum())


def means_at(
    profiles: np.ndarray, radii: np.ndarray, distances: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """[profile, place], from `distances` as [place, sample] and each sample's share."""
    position = np.interp(distances, radii, np.arange(len(radii)))
    below = np.minimum(position.astype(np.int32), len(radii) - 2)
    beyond = position - below
    values = np.c_[shares * (1 - beyond), shares * beyond]
    starts = np.arange(0, values.size + 1, values.shape[1])
    entries = values.ravel(), np.c_[below, below + 1].ravel(), starts
    matrix = sparse.csr_array(entries, shape=(len(distances), len(radii)))
    matrix.sum_duplicates()
    return np.asarray(matrix @ profiles.T).T
