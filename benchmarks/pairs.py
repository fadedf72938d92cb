"""Real short exposures, scored against long ones of the same fields.

python -m benchmarks.pairs DATA
"""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

import napari_kreg as kreg
from benchmarks.common import listed, needed, read_some, run_parts, table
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


def pairs(args: Namespace) -> list[Pair]:
    """Those of which both exposures are there, and any of one's own that are named alike."""
    own = (f"pairs/{path.name}" for path in (args.data / "pairs").glob("*.tif"))
    images = read_some(args.data, sorted({*listed("pairs"), *own}))

    def pair(name: str) -> Pair:
        results = {net: f"{name}.{suffix}" for net, suffix in NETWORKS.items()}
        published = {net: images[result] for net, result in results.items() if result in images}
        return Pair(name, images[name], images[f"{name}.clean"], published)

    return list(needed({name: pair(name) for name in images if f"{name}.clean" in images}).values())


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
    over_gaussian = np.subtract(scores, max(map(pair.score, gaussians(short))))
    return [*over_gaussian, scores[0] - scores[1]]


def deblurred(pair: Pair) -> list[float]:
    """The gains of deblurring and of mere denoising, against the sharpened long exposure."""
    psf = kreg.psf.gaussian([0.7 if pair.name.startswith("confocal") else 1.2] * 2)
    reference = next(accelerated_richardson_lucy(pair.long.astype(np.float32), psf, (4,)))
    steps = accelerated_richardson_lucy(pair.short.astype(np.float32), psf, (1, 2, 3, 5))
    peers = (image for step in steps for image in gaussians(step, (0, 1, 1.5, 2.2, 3)))
    best = max(pair.score(peer, reference) for peer in peers)
    with warnings.catch_warnings(action="ignore"):
        results = kreg.deblur(pair.short, psf), kreg.denoise(pair.short)
    return [pair.score(result.image, reference) - best for result in results]


def filled(pair: Pair) -> list[float]:
    lost = np.zeros(pair.short.shape, bool)
    lost[np.random.default_rng(0).choice(len(lost), 20, replace=False)] = True
    lost = ndimage.binary_dilation(lost)
    sums, shares = (gaussians(array, WIDTHS[2:]) for array in (pair.short * ~lost, ~lost))
    peer = max(pair.score(a / (b + 1e-9), where=lost) for a, b in zip(sums, shares, strict=True))
    return [pair.score(kreg.inpaint(pair.short, lost).image, where=lost) - peer]


def gains(args: Namespace, task: Callable[[Pair], list[float]], header: list[str]) -> None:
    each = {pair.name: task(pair) for pair in pairs(args)}
    tuned, values = np.isin(list(each), TUNED_ON), np.array(list(each.values()))
    rows = {name + "*" * (name in TUNED_ON): row for name, row in each.items()}
    rows["mean"] = values.mean(0)
    if not tuned.all():
        rows["mean, not tuned on"] = values[~tuned].mean(0)
    rows["worst"] = values.min(0)
    table(
        "dB over the peer that was tuned on the long exposure (* tuned on)",
        ["pair", *header],
        ([name, *("" if np.isnan(x) else f"{x:+.2f}" for x in row)] for name, row in rows.items()),
    )


def picture(args: Namespace) -> None:
    """Each short exposure, its results and its long exposure, at the last one's contrast."""
    from matplotlib.figure import Figure

    every = pairs(args)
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
    parts = {
        "fills": partial(gains, task=filled, header=["inpaint"]),
        "denoising": partial(
            gains, task=denoised, header=["denoise", "BM3D", *NETWORKS, "denoise, over BM3D"]
        ),
        "deblurring": partial(gains, task=deblurred, header=["deblur", "denoise"]),
    }
    run_parts(__doc__, parts | {"picture": picture})
