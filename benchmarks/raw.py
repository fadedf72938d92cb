"""Counts as a camera gives them: dim and bright, with beads, and after registration.

python -m benchmarks.raw DATA
"""

import itertools
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from skimage import color, data, feature

import napari_kreg as kreg
from benchmarks import peers
from benchmarks.common import (
    Images,
    few,
    gaussian,
    images_in,
    read_some,
    run_parts,
    sized,
    stretched,
    table,
)
from benchmarks.microscopy import MASKS

GAIN, OFFSET, READ_NOISE = 2.0, 100.0, 1.5
PEAKS = few((10, 100, 1000, 20000))
VARIANTS = ("plain", "beads", "shifted")
STOPS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 25, 35, 50, 70, 100)
SIGMA, SIDE, BLOCK = 1.5, sized(256, 64), 32
PSF = gaussian(13, SIGMA)


class Acquisition(NamedTuple):
    truth: np.ndarray  # in photons
    counts: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray, peak: int, variant: str, seed: int, blur: bool) -> "Acquisition":
        rng, truth = np.random.default_rng(seed), peak * image.astype(float)
        if variant == "beads":
            for y, x in rng.integers(10, np.subtract(truth.shape, 10), (5, 2)):
                truth[y : y + 2, x : x + 2] += 100 * peak
        counts = camera(ndimage.convolve(truth, PSF, mode="mirror") if blur else truth, rng)
        if variant == "shifted":
            return cls(*(ndimage.shift(a, 0.5, order=1, mode="nearest") for a in (truth, counts)))
        return cls(truth, counts)


def camera(light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    counts = GAIN * rng.poisson(light) + rng.normal(OFFSET, READ_NOISE, light.shape)
    return np.rint(counts).astype(np.float32)


def photons(counts: np.ndarray) -> np.ndarray:
    return (counts - OFFSET) / GAIN


def truths(args: Namespace) -> tuple[Images, Images]:
    """The middles of the images that settings were tuned on, and of five others."""
    others = {
        "histology": 1 - color.rgb2gray(data.immunohistochemistry()),
        "coins": data.coins(),
        "microaneurysms": data.microaneurysms(),
        "moon": data.moon()[-SIDE:, -SIDE:],
    }
    for name, stack in read_some(args.data, ["volumes/pollen.tif"]).items():
        others[name] = stack.max(axis=0)

    def middles(images: Images) -> Images:
        return {
            name: stretched(
                image[tuple(slice(max(n - SIDE, 0) // 2, (n + SIDE) // 2) for n in image.shape)]
            )
            for name, image in images.items()
        }

    return middles(images_in(args.data, "microscopy", stretch=True)), middles(few(others))


def score(image: np.ndarray, truth: np.ndarray, *, roots: bool, where: Any = ...) -> float:
    """In dB, up to a constant that drops out of every difference."""
    error = np.sqrt(image.clip(0)) - np.sqrt(truth) if roots else image - truth
    return float(-10 * np.log10(np.mean(error[where] ** 2)))


def richardson_lucy(counts: np.ndarray) -> list[np.ndarray]:
    return list(
        peers.accelerated_richardson_lucy(photons(counts), PSF, STOPS, (READ_NOISE / GAIN) ** 2)
    )


def light_is_kept(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """For each block: whether it is within 3% of the truth, or three times its photon noise."""
    rows, columns = np.array(truth.shape) // BLOCK
    found, true = (
        a[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, columns, BLOCK).sum(axis=(1, 3))
        for a in (image, truth)
    )
    noise = np.sqrt(true + (BLOCK * READ_NOISE / GAIN) ** 2)
    return (np.abs(found - true) <= np.maximum(0.03 * true, 3 * noise)).ravel()


def deblurring(args: Namespace) -> None:
    tuned, others = truths(args)

    def row(variant: str, peak: int) -> list[Any]:
        gains, kept = [], []
        for seed, image in enumerate((tuned | others).values(), args.seed):
            truth, counts = Acquisition.of(image, peak, variant, seed, blur=True)
            result, rivals = kreg.deblur(counts, PSF), richardson_lucy(counts)
            ours, guide = photons(result.image), photons(result.guide)
            best = [max(score(x, truth, roots=roots) for x in rivals) for roots in (False, True)]
            found = [score(ours, truth, roots=roots) for roots in (False, True)]
            gains.append([*np.subtract(found, best), found[0] - score(guide, truth, roots=False)])
            kept.extend(light_is_kept(ours, truth))
        plain, roots, over_guide = np.transpose(gains)
        figures = [
            plain.mean(),
            plain[: len(tuned)].mean() if tuned else np.nan,
            plain[len(tuned) :].mean(),
            plain.min(),
        ]
        figures += [roots.mean(), over_guide.mean()]
        off = f"{len(kept) - sum(kept)} of {len(kept)}"
        return [variant, peak, *(f"{figure:+.2f}" for figure in figures), off]

    header = ["case", "peak photons", "mean", "tuned on", "not tuned on", "worst image"]
    header += ["on square roots", "over its guide", "blocks off in light"]
    rows = itertools.starmap(row, itertools.product(VARIANTS, PEAKS))
    table("Gain (dB) over Richardson-Lucy, stopped on the truth", header, rows)


def fills(args: Namespace) -> None:
    tuned, others = truths(args)

    def gain(image: np.ndarray, mask_name: str, variant: str, peak: int, seed: int) -> float:
        truth, counts = Acquisition.of(image, peak, variant, seed, blur=False)
        # The masks are made for a frame of 512², whose share of damage a crop keeps.
        mask = MASKS[mask_name]((512, 512), seed=seed)[100:, 100:][: len(truth), : truth.shape[1]]
        low, span = counts.min(), np.ptp(counts)
        rivals = [low + span * f((counts - low) / span, mask) for f in peers.INPAINTERS.values()]
        ours, *theirs = (
            score(photons(x), truth, roots=True, where=mask)
            for x in (kreg.inpaint(counts, mask).image, *rivals)
        )
        return ours - max(theirs)

    def row(mask_name: str, variant: str) -> list[Any]:
        images = list(enumerate((tuned | others).values(), args.seed))
        gains = [np.mean([gain(x, mask_name, variant, p, s) for s, x in images]) for p in PEAKS]
        return [mask_name, variant, *(f"{g:+.2f}" for g in (*gains, np.mean(gains)))]

    header = ["mask", "case", *(f"{peak} photons" for peak in PEAKS), "mean"]
    rows = itertools.starmap(row, itertools.product(few(MASKS), VARIANTS))
    table("Gain (dB) on square roots over each image's best peer", header, rows)


def measuring(args: Namespace) -> None:
    """Spots of one width on 20 photons of background, in a frame that also has bright beads."""
    side = sized(320, 112)
    grid = np.array(list(itertools.product(range(60, side - 20, 24), range(20, side - 20, 24))))

    def rows(light: int, width: float) -> Iterator[list[Any]]:
        rng = np.random.default_rng(args.seed)
        centres, pixels = grid + rng.uniform(-0.5, 0.5, grid.shape), np.indices((side, side))
        truth = np.full((side, side), 20.0)
        truth[20, 20 : side - 20 : 40] += 1e5
        for centre in centres:
            spot = np.exp(-0.5 * np.sum((pixels - centre[:, None, None]) ** 2, axis=0) / width**2)
            truth += light * spot / spot.sum()
        counts = camera(ndimage.convolve(truth, PSF, mode="mirror"), rng)
        rival = max(richardson_lucy(counts), key=lambda x: score(x[40:], truth[40:], roots=False))
        images = {"input": photons(counts), "Richardson-Lucy": rival}
        images["result"] = photons(kreg.deblur(counts, PSF).image)

        def cutouts(image: np.ndarray) -> np.ndarray:
            return np.array([image[y - 8 : y + 9, x - 8 : x + 9] - 20 for y, x in grid])

        true = cutouts(truth)
        for name, image in images.items():
            cut = cutouts(image)
            sums, peaks = cut.sum(axis=(1, 2)), cut.max(axis=(1, 2))
            level = 20 + np.median(peaks) / 2
            found = feature.peak_local_max(image[44:], min_distance=2, threshold_abs=level)
            near = np.linalg.norm(found[:, None] + (44, 0) - centres, axis=2) < 3
            hits = int(near.any(axis=0).sum())
            # The width of a Gaussian with the same light and peak, as a share of the true one.
            widths = np.sqrt(sums.clip(0) / peaks / np.median(light / true.max(axis=(1, 2))))
            shares = (sums / light, peaks / true.max(axis=(1, 2)), widths)
            cells = [f"{share.mean():.2f} ± {share.std():.2f}" for share in shares]
            yield [light, width, name, *cells, f"{hits} + {len(found) - hits}"]

    header = ["photons", "true σ", "image", "light", "peak", "width", "found + false"]
    scenes = few(list(itertools.product((300, 3000), (0.7, 2.0))))
    table(
        f"{len(grid)} spots, as shares of the truth",
        header,
        itertools.chain(*itertools.starmap(rows, scenes)),
    )


if __name__ == "__main__":
    run_parts(__doc__, {"deblurring": deblurring, "fills": fills, "measuring": measuring})
