"""Real movies and z-stacks, beside peers that are tuned on the reference.

python -m benchmarks.real DATA

None has a truth of its own. The reference is the recording before photon noise was added to it, or
a confocal stack of the same nucleus.
"""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

import napari_kreg as kreg
from benchmarks import peers
from benchmarks.common import read, run_parts, table
from benchmarks.holes import recordings

# The photons at the 99th percentile, and the axes.
DIMMED: dict[str, tuple[int, dict[str, Any]]] = {
    "calcium-cortex": (10, {"time_axis": 0}),
    "calcium-fish": (30, {"time_axis": 0}),
    "moving-nuclei": (20, {"time_axis": 0}),
    "particles": (600, {"time_axis": 0}),
    "nuclei-stack": (10, {"spatial_axes": (0, 1, 2), "spacing": (0.29, 0.26, 0.26)}),
    "golgi-stack": (20, {"spatial_axes": (0, 1, 2), "spacing": (0.39, 0.35, 0.35)}),
}


def gaussians(counts: np.ndarray) -> Iterator[np.ndarray]:
    for width in (0, 0.4, 0.6, 0.8, 1, 1.3):
        for depth in (0, 0.5, 0.8, 1.2, 2, 3, 5, 8):
            yield ndimage.gaussian_filter(counts, (depth, width, width))


def principal_components(counts: np.ndarray) -> Iterator[np.ndarray]:
    """Over all frames or planes, after a slight blur."""
    for width in (0, 0.5, 0.8, 1.3):
        pixels = ndimage.gaussian_filter(counts, (0, width, width)).reshape(len(counts), -1)
        mean = pixels.mean(axis=0)
        noise = np.sqrt(mean + 0.1 * mean.std())
        u, s, v = np.linalg.svd((pixels - mean) / noise, full_matrices=False)
        for rank in (1, 2, 3, 5, 8, 12):
            yield (mean + noise * ((u * s)[:, :rank] @ v[:rank])).reshape(counts.shape)


def denoising(args: Namespace) -> None:
    def row(name: str, bright: np.ndarray) -> list[Any]:
        photons, axes = DIMMED[name]
        bright *= photons / np.percentile(bright, 99)
        counts = np.random.default_rng(args.seed).poisson(bright).astype(np.float32)

        def gain(image: np.ndarray) -> float:
            return float(10 * np.log10(bright.mean() / np.mean(np.square(image - bright))))

        theirs = (max(map(gain, peer(counts))) for peer in (gaussians, principal_components))
        ours = (gain(kreg.denoise(counts, quality=each, **axes).image) for each in args.quality)
        return [name, photons, *theirs, *ours]

    header = ["recording", "photons", "Gaussian filter", "principal components", *args.quality]
    rows = (row(*each) for each in recordings(args, DIMMED).items())
    table("Gain (dB) over the noisy counts", header, rows)


def widefield(args: Namespace) -> None:
    """The confocal stack has a blur of its own, so each is also scored at its best smoothing."""
    files = read(args.data, "real/dna-widefield.tif", "real/dna-confocal.tif")
    (stack, confocal), spacing = map(np.float32, files), (0.4994, 0.5119, 0.5119)
    optics = kreg.psf.Optics(na=1.2, wavelength=0.46, refractive_index=1.333)
    light, psf = np.maximum(stack - 630, 0), optics.sampled(spacing, (61, 81, 81))
    images = {"as recorded": stack}
    for stop in (20, 30, 40):
        found = next(peers.accelerated_richardson_lucy(light, psf, [stop]))
        images[f"Richardson-Lucy, {stop} iterations"] = found
    with warnings.catch_warnings(action="ignore"):  # the pixels are coarse
        for each in args.quality:
            images[each] = kreg.deblur(stack, optics, spacing=spacing, quality=each).image

    def row(name: str, image: np.ndarray) -> list[Any]:
        seen = (ndimage.gaussian_filter(image[8:36, 12:76, 12:84], w) for w in (0, 0.5, 0.7, 1))
        likeness = np.array([np.corrcoef(x.ravel(), confocal.ravel())[0, 1] for x in seen])
        scores = -10 * np.log10(1 - likeness**2)
        return [name, scores[0], scores.max()]

    title = "Likeness (dB) of a widefield stack to its confocal twin"
    table(title, ["image", "as it is", "smoothed"], (row(*each) for each in images.items()))


if __name__ == "__main__":
    run_parts(__doc__, {"denoising": denoising, "widefield": widefield})
