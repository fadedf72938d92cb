"""Denoising beside BM3D, whose package is a peer only: its licence is not permissive.

python -m benchmarks.denoising DATA
"""

from argparse import Namespace
from functools import partial
from typing import Any

import bm3d
import numpy as np

import napari_kreg as kreg
from benchmarks import raw
from benchmarks.common import images_in, psnr, race, run_parts, table, with_noise
from benchmarks.speed import sample_image


def quality(args: Namespace) -> None:
    classic, (microscopy, others) = images_in(args.data, "classic"), raw.truths(args)

    def white(truth: np.ndarray) -> list[float]:
        image = with_noise(truth, 25 / 255, args.seed)
        ours = (kreg.denoise(image, quality=name) for name in args.quality)
        images = [bm3d.bm3d(image, 25 / 255), *(x for r in ours for x in (r.image, r.guide))]
        return [psnr(one, truth) for one in images]

    def photon(truth: np.ndarray, peak: int = 30) -> list[float]:
        """BM3D is told the camera's figures, for Anscombe's transform and its unbiased inverse."""
        counts = raw.camera(peak * truth, np.random.default_rng(args.seed))
        read = (raw.READ_NOISE / raw.GAIN) ** 2
        roots = bm3d.bm3d(2 * np.sqrt((raw.photons(counts) + 3 / 8 + read).clip(0)), 1.0)
        ours = (kreg.denoise(counts, quality=name) for name in args.quality)
        images = [roots**2 / 4 - 1 / 8 - read]
        images += [raw.photons(x) for r in ours for x in (r.image, r.guide)]
        return [psnr(one / peak, truth) for one in images]

    def row(name: str, noise: str, images: dict[str, np.ndarray], scores: Any) -> list[Any]:
        theirs, *ours = np.mean([*map(scores, images.values())], axis=0)
        pairs = np.reshape(ours, (-1, 2))
        return [name, noise, float(theirs), *(f"{one:.2f} ({guide:.2f})" for one, guide in pairs)]

    cases = [
        ("not tuned on", "σ = 25/255", others, white),
        ("not tuned on", "30 photons", others, photon),
        ("microscopy", "30 photons", microscopy, photon),
        ("classic", "σ = 25/255", classic, white),
    ]
    header = ["images", "noise", "BM3D", *args.quality]
    table("Mean PSNR (dB), and the guide's", header, (row(*case) for case in cases if case[2]))


def speed(args: Namespace) -> None:
    image = with_noise(sample_image(args), 25 / 255, args.seed)
    runs = [partial(kreg.denoise, image, quality=name) for name in args.quality]
    theirs, *ours = race(partial(bm3d.bm3d, image, 25 / 255), *runs, rounds=2)
    cells = (f"{one:.2f} ({theirs / one:.1f}× faster)" for one in ours)
    table("Seconds on 512²", ["BM3D", *args.quality], [[theirs, *cells]])


if __name__ == "__main__":
    run_parts(__doc__, {"quality": quality, "speed": speed})
