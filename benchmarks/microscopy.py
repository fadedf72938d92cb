"""Inpainting and deblurring beside the peers, on DATA/microscopy or on any folder of images.

python -m benchmarks.microscopy DATA
"""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import napari_kreg as kreg
from benchmarks import peers
from benchmarks.common import (
    blurred,
    few,
    gaussian,
    psnr,
    read_folder,
    run_parts,
    ssim,
    table,
    with_noise,
)
from napari_kreg import degrade

MASKS: dict[str, Callable[..., np.ndarray]] = {
    "sparse scan": degrade.random_mask,
    "dropped lines": degrade.lines_mask,
    "scratches": degrade.scratches_mask,
    "dust": degrade.dust_mask,
}
HEADER = ["mean", "over best peer", "guide", "SSIM"]


def compare(
    title: str,
    truths: list[np.ndarray],
    scored: list[Any],
    rivals: dict[str, list[np.ndarray]],
    ours: list[Callable[..., kreg.Result]],
    qualities: list[str],
) -> Iterator[list[Any]]:
    def decibels(images: list[np.ndarray]) -> list[float]:
        return list(map(psnr, images, truths, scored))

    def similarity(images: list[np.ndarray]) -> str:
        return f"{np.mean(list(map(ssim, images, truths))):.3f}"

    yield [f"**{title}**", *[""] * (len(truths) + len(HEADER))]
    for name, images in rivals.items():
        yield [name, *decibels(images), np.mean(decibels(images)), "", "", similarity(images)]
    best = np.max([*map(decibels, rivals.values())], axis=0).mean()  # for each image
    for quality in qualities:
        results = [restore(quality=quality) for restore in ours]
        if not all(result.converged for result in results):
            raise SystemExit(f"A solve of {title} did not converge.")
        images, guides = [r.image for r in results], [r.guide for r in results]
        mean, guide = np.mean(decibels(images)), np.mean(decibels(guides))
        gain = f"{mean - best:+.2f}"
        yield [f"`{quality}`", *decibels(images), mean, gain, guide, similarity(images)]


def inpainting(args: Namespace) -> None:
    images = read_folder(args.data, "microscopy", stretch=True)
    truths = list(images.values())

    def rows() -> Iterator[list[Any]]:
        for title, make in MASKS.items():
            masks = [make(truth.shape, seed=args.seed) for truth in truths]
            rivals = {name: list(map(f, truths, masks)) for name, f in peers.INPAINTERS.items()}
            ours = [partial(kreg.inpaint, t * ~m, m) for t, m in zip(truths, masks, strict=True)]
            yield from compare(title, truths, masks, rivals, ours, args.quality)

    table("PSNR (dB) on the missing pixels", ["method", *images, *HEADER], rows())


def deblurring(args: Namespace) -> None:
    images = read_folder(args.data, "microscopy", stretch=True)
    truths, psf = list(images.values()), gaussian(25, 1.6)
    data = [with_noise(blurred(truth, psf), 0.02, args.seed) for truth in truths]
    tuned = {"Wiener": peers.tuned_wiener, "Richardson-Lucy": peers.tuned_richardson_lucy}
    rivals = {name: list(map(f, data, [psf] * len(data), truths)) for name, f in tuned.items()}
    ours = [partial(kreg.deblur, image, psf, boundary="wrap") for image in data]
    rows = compare("blur 1.6, σ = 0.02", truths, [...] * len(data), rivals, ours, args.quality)
    table("PSNR (dB); the peers are tuned on the truth", ["method", *images, *HEADER], rows)


def photons(args: Namespace) -> None:
    images, psf = read_folder(args.data, "microscopy", stretch=True), gaussian(25, 1.6)

    def row(peak: int) -> list[Any]:
        scores, rng = [], np.random.default_rng(args.seed)
        for truth in images.values():
            counts = rng.poisson(peak * blurred(truth, psf))
            camera = np.rint(2 * counts + 100 + rng.normal(0, 1.5, truth.shape)).astype(np.uint16)
            results = [
                (kreg.deblur(camera, psf, boundary="wrap", noise=model).image - 100) / (2 * peak)
                for model in ("white", None)
            ]
            results.append(peers.tuned_richardson_lucy((camera - 100.0) / (2 * peak), psf, truth))
            scores.append([psnr(result, truth) for result in results])
        white, photon, classic = np.mean(scores, axis=0)
        return [peak, classic, white, photon, f"{photon - white:+.2f}", f"{photon - classic:+.2f}"]

    header = ["peak photons", "Richardson-Lucy", "white", "default", "over white", "over R-L"]
    table("Mean PSNR (dB) at low counts", header, map(row, few((10, 30, 100, 1000))))


if __name__ == "__main__":
    run_parts(__doc__, {"inpainting": inpainting, "deblurring": deblurring, "photons": photons})
