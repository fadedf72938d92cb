"""Deconvolving z-stacks, beside accelerated Richardson-Lucy.

python -m benchmarks.volumes DATA
"""

import itertools
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import napari_kreg as kreg
from benchmarks import peers, specimens
from benchmarks.common import few, race, read, run_parts, sized, table
from benchmarks.microscopes import MICROSCOPES, SPACING, Microscope
from benchmarks.raw import GAIN, READ_NOISE, STOPS, photons

PEAKS = few((10, 100, 3000))
SHAPES = {"stack": sized((16, 80, 80), (8, 24, 24)), "thin": sized((5, 80, 80), (5, 24, 24))}
TIMED = sized((32, 192, 192), (8, 24, 24))


def true_psf(microscope: Microscope, shape: tuple[int, ...]) -> np.ndarray:
    """For the peers: twice as deep as the stack, and as wide."""
    return microscope.psf((max(shape[0] - 1, 8), shape[1] // 2, shape[2] // 2))


def richardson_lucy(counts: np.ndarray, psf: np.ndarray, stops: Any = STOPS) -> list[np.ndarray]:
    variance = (READ_NOISE / GAIN) ** 2
    return list(peers.accelerated_richardson_lucy(photons(counts), psf, stops, variance))


def restored(counts: np.ndarray, microscope: Microscope, quality: str) -> kreg.Result:
    return kreg.deblur(counts, microscope.told, spacing=SPACING, quality=quality)


def score(image: np.ndarray, truth: np.ndarray) -> float:
    """PSNR after the best gain and offset, since a wide field's brightness is a convention."""
    unexplained = 1 - np.corrcoef(image.ravel(), truth.ravel())[0, 1] ** 2
    return float(10 * np.log10(np.ptp(truth) ** 2 / (truth.var() * unexplained)))


def quality(args: Namespace, kind: str) -> None:
    makers = specimens.makers(args.data)
    # A tiny run has each specimen in a stack, and each microscope in a thin one.
    makers, names = (makers, few(MICROSCOPES)) if kind == "stack" else (few(makers), MICROSCOPES)
    lines = []

    def row(name: str, peak: int) -> list[Any]:
        microscope, gains = MICROSCOPES[name], []
        psf = true_psf(microscope, SHAPES[kind])
        for seed, make in enumerate(makers.values(), 100 + args.seed):
            truth, counts = specimens.acquired(make, SHAPES[kind], microscope, peak, seed)
            results = [restored(counts, microscope, each) for each in args.quality]
            images = [x for result in results for x in (result.image, result.guide)]
            best = max(score(x, truth) for x in richardson_lucy(counts, psf))
            gains.append([score(x, truth) - best for x in images])
        lines.append(gains)
        means = np.mean(gains, axis=0).reshape(-1, 2)
        return [name, peak, *(f"{ours:+.2f} ({guide:+.2f})" for ours, guide in means)]

    title = f"Gain (dB) over Richardson-Lucy on {SHAPES[kind]}, and the guide's"
    rows = itertools.starmap(row, itertools.product(names, PEAKS))
    table(title, ["microscope", "peak photons", *args.quality], rows)
    by_specimen = zip(makers, np.swapaxes(lines, 0, 1)[..., ::2], strict=True)
    table(
        "The same by specimen: the mean, and the worst case",
        ["specimen", *args.quality],
        (
            [name, *(f"{g.mean():+.2f} ({g.min():+.2f})" for g in own.T)]
            for name, own in by_specimen
        ),
    )


def speed(args: Namespace) -> None:
    def row(name: str, peak: int) -> list[Any]:
        microscope = MICROSCOPES[name]
        _, counts = specimens.acquired(specimens.filaments, TIMED, microscope, peak, 100)
        psf = true_psf(microscope, TIMED)
        runs = [partial(restored, counts, microscope, each) for each in ("fast", "balanced")]
        runs += [partial(richardson_lucy, counts, psf, [count]) for count in (35, 100)]
        fast, balanced, short, long = race(*runs, rounds=1)
        return [name, fast, short, fast / short, balanced, long, balanced / long]

    header = ["microscope", "`fast`", "35 iterations", "ratio"]
    header += ["`balanced`", "100 iterations", "ratio"]
    table("Seconds on 32 × 192²", header, [row("widefield", 300), row("confocal", 30)])


def red_lionfish(args: Namespace) -> None:
    try:
        from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as deconvolve
    except ImportError:
        print("\nLeft out: RedLionfish, which is not installed.")
        return

    def row(name: str, peak: int) -> list[Any]:
        microscope = MICROSCOPES[name]
        truth, counts = specimens.acquired(specimens.filaments, TIMED, microscope, peak, 100)
        psf = microscope.psf(tuple((n - 1) // 2 for n in TIMED))

        def timed(run: Callable[[], np.ndarray]) -> tuple[float, float]:
            start, image = time.perf_counter(), run()
            return score(image, truth), time.perf_counter() - start

        light = photons(counts).clip(0)
        theirs = max(
            (*timed(partial(deconvolve, light, psf, niter=count, method="cpu")), count)
            for count in (3, 10, 30, 100)
        )
        ours = max(timed(lambda: restored(counts, microscope, "fast").image) for _ in range(2))
        return [name, theirs[2], *theirs[:2], *ours]

    header = ["microscope", "its best iterations", "dB", "seconds", "`fast`: dB", "seconds"]
    table("RedLionfish on the CPU", header, [row("widefield", 300), row("confocal", 30)])


def nucleus(args: Namespace) -> None:
    """A real widefield stack from the side, as recorded and deconvolved in two ways."""
    from matplotlib.figure import Figure

    stack = np.float32(*read(args.data, "volumes/widefield-nucleus.tif"))
    optics = kreg.psf.Optics(na=1.45, wavelength=0.461, refractive_index=1.512)
    spacing = (0.3, 0.13, 0.13)
    psf = optics.sampled(spacing, (2 * len(stack) - 1, *[sized(181, 25)] * 2))
    images = {
        "as recorded": stack,
        "Richardson-Lucy, 50 iterations": next(peers.accelerated_richardson_lucy(stack, psf, [50])),
        "napari-kreg": kreg.deblur(stack, optics, spacing=spacing).image,
    }
    figure, rows = Figure(figsize=(10, 1.95), layout="constrained"), []
    for axes, (name, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        light = image - np.percentile(image, 1)
        planes = light.mean(axis=(1, 2))
        rows.append(
            [
                name,
                float(
                    np.r_[planes[:3], planes[-3:]].mean()
                    / planes[sized(17, 3) : sized(23, 5)].mean()
                ),
            ]
        )
        side = light[:, :, image.shape[2] // 2]
        look = {"cmap": "gray", "vmin": 0, "vmax": np.percentile(side, 99.8)}
        axes.imshow(side, aspect=spacing[0] / spacing[1], **look)
        axes.set_title(name, fontsize=10)
        axes.set_axis_off()
    figure.savefig(args.out / "widefield-nucleus.png", dpi=100)
    table("Light in the outer planes, over the middle ones'", ["image", "share"], rows)


if __name__ == "__main__":
    parts = {kind: partial(quality, kind=kind) for kind in SHAPES}
    run_parts(__doc__, parts | {"speed": speed, "redlionfish": red_lionfish, "nucleus": nucleus})
