"""Real short exposures, scored against long ones of the same fields.

python -m benchmarks.pairs DATA
"""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tifffile
from scipy import ndimage

import napari_kreg as kreg
from benchmarks.common import run_parts, table
from benchmarks.peers import accelerated_richardson_lucy

WIDTHS = (0.5, 0.7, 1, 1.3, 1.7, 2.2, 3, 4)
TUNED_ON = (
    "bacteria", "clipped-reticulum", "colour-camera-green", "colour-camera-red", "confocal-actin",
    "confocal-mitochondria", "low-exposure-actin", "low-exposure-confocal",
    "low-exposure-mitochondria", "w2s-020-1", "w2s-099-0",
)  # fmt: skip
NETWORKS = {"Noise2Noise": "noise2noise", "Noise2Void": "noise2void"}


class Pair(NamedTuple):
    name: str
    short: np.ndarray
    long: np.ndarray
    published: dict[str, np.ndarray]

    def score(self, image: np.ndarray, reference: Any = None, where: Any = True) -> float:
        """dB after the best gain and offset, where the long exposure is not saturated."""
        where = where & ~ndimage.binary_dilation(self.long == self.long.max())
        reference = self.long if reference is None else reference
        return float(-10 * np.log10(1 - np.corrcoef(image[where], reference[where])[0, 1] ** 2))


def pairs(args: Namespace) -> Iterator[Pair]:
    for path in sorted((args.data / "pairs").glob("*.clean.tif")):
        name = path.name.removesuffix(".clean.tif")
        others = {net: path.with_name(f"{name}.{suffix}.tif") for net, suffix in NETWORKS.items()}
        published = {net: tifffile.imread(file) for net, file in others.items() if file.exists()}
        yield Pair(name, *map(tifffile.imread, (path.with_name(f"{name}.tif"), path)), published)


def gaussians(image: np.ndarray, widths: Any = WIDTHS) -> list[np.ndarray]:
    return [ndimage.gaussian_filter(image.astype(float), width) for width in widths]


def denoised(pair: Pair) -> list[float]:
    import bm3d  # a peer only: its licence is not permissive

    short, long = pair.short.astype(float), pair.long.astype(float)
    sigma = np.std(short - np.polyval(np.polyfit(long.ravel(), short.ravel(), 1), long))
    scale = np.ptp(short)
    images = [kreg.denoise(pair.short).image, bm3d.bm3d(short / scale, sigma / scale)]
    scores = [*map(pair.score, images)]
    scores += [pair.score(pair.published[n]) if n in pair.published else np.nan for n in NETWORKS]
    return list(np.subtract(scores, max(map(pair.score, gaussians(short)))))


def deblurred(pair: Pair) -> list[float]:
    psf = kreg.psf.gaussian([0.7 if pair.name.startswith("confocal") else 1.2] * 2)
    reference = next(accelerated_richardson_lucy(pair.long.astype(np.float32), psf, (4,)))
    steps = accelerated_richardson_lucy(pair.short.astype(np.float32), psf, (1, 2, 3, 5))
    peers = (image for step in steps for image in gaussians(step, (0, 1, 1.5, 2.2, 3)))
    with warnings.catch_warnings(action="ignore"):
        result = kreg.deblur(pair.short, psf).image
    return [pair.score(result, reference) - max(pair.score(peer, reference) for peer in peers)]


def filled(pair: Pair) -> list[float]:
    lost = np.zeros(pair.short.shape, bool)
    lost[np.random.default_rng(0).choice(len(lost), 20, replace=False)] = True
    lost = ndimage.binary_dilation(lost)
    sums, shares = (gaussians(array, WIDTHS[2:]) for array in (pair.short * ~lost, ~lost))
    peer = max(pair.score(a / (b + 1e-9), where=lost) for a, b in zip(sums, shares, strict=True))
    return [pair.score(kreg.inpaint(pair.short, lost).image, where=lost) - peer]


def scores(args: Namespace) -> None:
    tasks: list[Callable[[Pair], list[float]]] = [denoised, deblurred, filled]
    gains = {pair.name: [gain for task in tasks for gain in task(pair)] for pair in pairs(args)}
    tuned = np.isin(list(gains), TUNED_ON)
    values = np.array(list(gains.values()))
    rows = {name + "*" * (name in TUNED_ON): row for name, row in gains.items()}
    rows |= {
        "mean": values.mean(0),
        "mean, not tuned on": values[~tuned].mean(0),
        "worst": values.min(0),
    }
    table(
        "dB over the peer that was tuned on the long exposure (* tuned on)",
        ["pair", "denoise", "BM3D", *NETWORKS, "deblur", "inpaint"],
        ([name, *("" if np.isnan(x) else f"{x:+.2f}" for x in row)] for name, row in rows.items()),
    )


def picture(args: Namespace) -> None:
    """Each short exposure, its results and its long exposure, at the last one's contrast."""
    from matplotlib.figure import Figure

    every = list(pairs(args))
    figure = Figure(figsize=(20, 1.3 * len(every)))
    axes = figure.subplots(-(-len(every) // 2), 8)
    for number, pair in enumerate(every):
        long = np.polyval(np.polyfit(pair.long.ravel(), pair.short.ravel() * 1.0, 1), pair.long)
        with warnings.catch_warnings(action="ignore"):
            results = kreg.denoise(pair.short).image, kreg.deblur(pair.short, 1.2).image
        titles = pair.name, "denoised", "deblurred", "long exposure"
        for axis, image, title in zip(
            axes.flat[4 * number :], (pair.short, *results, long), titles, strict=False
        ):
            low, high = np.percentile(long, (0.5, 99.7))
            axis.imshow(image[64:192, 64:192], "gray", vmin=low, vmax=high)
            axis.set(title=title, xticks=[], yticks=[])
    figure.tight_layout()
    figure.savefig(args.out / "pairs.png", dpi=100)


if __name__ == "__main__":
    run_parts(__doc__, {"scores": scores, "picture": picture})
