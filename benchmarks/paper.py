"""The paper's experiments, on DATA/classic or on any folder of images.

python -m benchmarks.paper DATA
"""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import napari_kreg as kreg
from benchmarks import cases
from benchmarks.common import Images, few, psnr, read_folder, run_parts, ssim, table
from napari_kreg.method.kernels import PAPER_KERNELS


def scores(images: Images, case: str, seed: int, **options: Any) -> np.ndarray:
    """For each image: the result's PSNR, the guide's PSNR and the result's SSIM."""
    rows = []
    for image in images.values():
        truth, restore = cases.CASES[case].trial(image, seed)
        result = restore(**options)
        if not result.converged:
            raise SystemExit(f"A solve of {case} did not converge.")
        rows.append(
            (psnr(result.image, truth), psnr(result.guide, truth), ssim(result.image, truth))
        )
    return np.array(rows)


def published(images: Images, figures: Sequence[float] | None) -> list[Any]:
    """A figure for each image that the paper has, and the mean if it has them all."""
    known = dict(zip(cases.NAMES, figures, strict=True)) if figures else {}
    cells: list[Any] = [known.get(name, "") for name in images]
    return [*cells, "" if "" in cells else float(np.mean(cells))]


def tables(args: Namespace) -> None:
    images = read_folder(args.data, "classic")

    def rows() -> Iterator[list[Any]]:
        for key in args.cases:
            case = cases.CASES[key]
            paper = published(images, cases.PUBLISHED.get((key, "nlm")))
            if key in cases.PUBLISHED_MEANS and tuple(images) == cases.NAMES:
                paper[-1] = f"{cases.PUBLISHED_MEANS[key]:.2f}*"
            yield [f"**{case.title}**, paper", *paper, "", ""]
            for quality in args.quality:
                found = scores(images, key, args.seed, quality=quality)
                mean, guide, similarity = found.mean(axis=0)
                yield [f"`{quality}`", *found[:, 0], mean, guide, f"{similarity:.3f}"]

    table("PSNR (dB), with the noise given", ["case", *images, "mean", "guide", "SSIM"], rows())


def estimated_noise(args: Namespace) -> None:
    images = read_folder(args.data, "classic")
    rows = (
        [
            case.title,
            *(
                scores(images, key, args.seed, quality=q, noise=None)[:, 0].mean()
                for q in args.quality
            ),
        ]
        for key, case in cases.CASES.items()
        if key in args.cases
    )
    table("Mean PSNR (dB), with the noise estimated", ["case", *args.quality], rows)


def kernels(args: Namespace) -> None:
    images = read_folder(args.data, "classic")
    guides = {"its guide, N = 5": {"expert": kreg.Expert(guide_iterations=5)}, "our guide": {}}

    def rows() -> Iterator[list[Any]]:
        for kernel in PAPER_KERNELS:
            yield [f"`{kernel}`, paper", *published(images, cases.PUBLISHED["missing", kernel]), ""]
            for title, options in guides.items():
                found = scores(images, "missing", args.seed, kernel=kernel, **options)
                yield [title, *found[:, 0], found[:, 0].mean(), f"{found[:, 2].mean():.3f}"]

    table(
        "PSNR (dB) by kernel, 80% missing",
        ["kernel", *images, "mean", "SSIM"],
        rows(),
    )


def guide_iterations(args: Namespace) -> None:
    images = read_folder(args.data, "classic")

    def rows() -> Iterator[list[Any]]:
        for key, by_count in cases.PUBLISHED_BY_ITERATIONS.items():
            for count, figures in enumerate(few(by_count)):
                expert = kreg.Expert(guide_iterations=count)
                found = scores(images, key, args.seed, expert=expert)[:, 0]
                pairs = zip([*found, found.mean()], published(images, figures), strict=True)
                cells = [f"{a:.2f} ({b:.2f})" if b else f"{a:.2f}" for a, b in pairs]
                yield [cases.CASES[key].title, count, *cells]

    title = "PSNR (dB) with the paper's guide of N iterations (published in brackets)"
    table(title, ["case", "N", *images, "mean"], rows())


if __name__ == "__main__":
    parts = {
        "tables": tables,
        "noise": estimated_noise,
        "kernels": kernels,
        "guides": guide_iterations,
    }
    run_parts(__doc__, parts, list(cases.CASES))
