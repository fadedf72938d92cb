"""Volumes whose truth is known."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

from benchmarks.common import has, read, stretched
from benchmarks.microscopes import SPACING, Microscope, Shape
from benchmarks.raw import camera

Maker = Callable[[Shape, np.random.Generator], np.ndarray]

BACKGROUND = 2  # photons
_BEYOND = (4, 24, 24)  # the specimen goes on past the frame


def filaments(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Random walks that turn slowly, and mostly keep to their plane."""
    count = 4 + math.prod(shape) // 25_000
    turns = np.cumsum(rng.normal(0, 0.05, (count, 500, 3)), axis=1) + rng.normal(size=(count, 1, 3))
    steps = turns * (0.15, 1, 1)
    steps /= 2 * np.linalg.norm(steps, axis=2, keepdims=True)
    points = (rng.random((count, 1, 3)) * shape + np.cumsum(steps, axis=1)).reshape(-1, 3)
    return _drawn(shape, points, np.repeat(rng.uniform(0.3, 1, count), 500))


def puncta(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Spots whose brightness spans a decade."""
    count = math.prod(shape) // 2500
    return _drawn(shape, rng.random((count, 3)) * shape, 10 ** rng.random(count))


def shells(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Membranes of spheres 1 to 4 µm across, with a faint stain inside."""
    places = np.ix_(*(np.arange(n) * step for n, step in zip(shape, SPACING, strict=True)))
    volume = np.zeros(shape)
    for _ in range(3 + math.prod(shape) // 50_000):
        centre = rng.random(3) * shape * SPACING
        radius = np.sqrt(sum((p - c) ** 2 for p, c in zip(places, centre, strict=True)))
        outside = radius - rng.uniform(0.5, 2)
        volume += rng.uniform(0.3, 1) * (np.exp(-0.5 * (outside / 0.12) ** 2) + 0.1 * (outside < 0))
    return volume


def makers(data: Path) -> dict[str, Maker]:
    def pollen(shape: Shape, rng: np.random.Generator) -> np.ndarray:
        # Smoothed a little, or the truth would be partly its own camera's noise.
        grain = stretched(*read(data, "volumes/pollen.tif"))
        grain = ndimage.gaussian_filter(grain, (0, 0.7, 0.7))
        corner = rng.integers(np.subtract(grain.shape, shape) // 2 + 1)
        corner += np.subtract(grain.shape, shape) // 4
        return grain[tuple(slice(c, c + n) for c, n in zip(corner, shape, strict=True))]

    simulated: dict[str, Maker] = {"filaments": filaments, "shells": shells, "puncta": puncta}
    return simulated | ({"pollen": pollen} if has(data, "volumes/pollen.tif") else {})


def acquired(
    make: Maker, shape: Shape, microscope: Microscope, peak: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The truth in photons, and the counts of a stack whose brightest voxel expects `peak`."""
    rng = np.random.default_rng(seed)
    specimen = make(tuple(n + 2 * m for n, m in zip(shape, _BEYOND, strict=True)), rng)
    frame = tuple(slice(m, -m) for m in _BEYOND)
    psf = microscope.psf(tuple(n + m - 1 for n, m in zip(shape, _BEYOND, strict=True)))
    light = signal.fftconvolve(specimen, psf, "same").clip(0)[frame]
    scale = peak / light.max()
    return scale * specimen[frame] + BACKGROUND, camera(scale * light + BACKGROUND, rng)


def _drawn(shape: Shape, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    volume = np.histogramdd(points, shape, [(0, n) for n in shape], weights=weights)[0]
    return ndimage.gaussian_filter(volume, (0.6, 1, 1))
