"""Speed and memory, as ratios within one run. Run nothing else meanwhile.

python -m benchmarks.speed DATA
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy import ndimage
from skimage import restoration

import napari_kreg as kreg
from benchmarks import peers
from benchmarks.common import (
    TINY,
    blurred,
    few,
    gaussian,
    race,
    read,
    read_folder,
    run_parts,
    sized,
    table,
    with_noise,
)
from benchmarks.raw import camera
from napari_kreg import analysis, degrade
from napari_kreg.method.kernels import KernelDenoiser, KernelShape, PatchGaussianDenoiser
from napari_kreg.method.options import QUALITIES
from napari_kreg.method.tuning import Choices, Traits, automatic_settings
from napari_kreg.runtime import threads

HEADER = ["what", "seconds", "against", "seconds", "ratio"]
PSF = gaussian(25, 1.6)
SIDE = sized(512, 48)


def sample_image(args: Namespace) -> np.ndarray:
    image = next(iter(read_folder(args.data, "microscopy", stretch=True).values()))
    return enlarged(image, SIDE)


def enlarged(image: np.ndarray, side: int) -> np.ndarray:
    return np.pad(image[:side, :side], [(0, max(side - n, 0)) for n in image.shape], "symmetric")


def row(what: str, against: str, ours: float, theirs: float) -> list[str]:
    ratio = f"{theirs / ours:.2f}× faster" if ours < theirs else f"{ours / theirs:.2f}× the time"
    return [what, f"{ours:.3g}", against, f"{theirs:.3g}", ratio]


def kernel(args: Namespace) -> None:
    image = sample_image(args)
    guide, rows = image[None, None], []
    for patch in (1, 5):
        shape = KernelShape("nlm", (0, 5, 5), (0, patch, patch), 0.04, 0.02)
        times = race(
            partial(KernelDenoiser, guide, shape),
            partial(restoration.denoise_nl_means, image, 2 * patch + 1, 5, 0.04),
            rounds=11,
        )
        rows.append(row(f"building, {2 * patch + 1} px patch", "`denoise_nl_means`", *times))
    denoiser = KernelDenoiser(guide, shape)
    times = race(partial(denoiser, guide), denoiser.weights.max, rounds=1001)
    rows.append(row("one `W`", "reading its weights", *times))
    shape = automatic_settings(Choices("invert"), Traits()).kernel
    patches = PatchGaussianDenoiser(guide, np.full_like(guide, 0.02), 0.02, shape)
    times = race(partial(patches, guide), patches._factors.max, rounds=301)
    rows.append(row("one patch-Gaussian `W`", "reading its factors", *times))
    table("The kernel; `nlm` has an 11 px window", HEADER, rows)


def tasks(args: Namespace) -> None:
    image = sample_image(args)
    sparse, scratches = degrade.random_mask(image.shape), degrade.scratches_mask(image.shape)
    soft = with_noise(blurred(image, PSF), 0.02, args.seed)
    biharmonic = ("biharmonic", partial(peers.biharmonic, image, scratches))
    classic = ("30 Richardson-Lucy iterations", partial(restoration.richardson_lucy, soft, PSF, 30))
    races: dict[str, tuple[Callable[..., Any], list[tuple[str, Callable[[], Any]]]]] = {
        "sparse scan": (
            partial(kreg.inpaint, image, sparse),
            [("biharmonic", partial(peers.biharmonic, image, sparse))],
        ),
        "scratches": (
            partial(kreg.inpaint, image, scratches),
            [biharmonic, ("FSR-fast", partial(peers.fsr_fast, image, scratches))],
        ),
        "deblurring, periodic": (partial(kreg.deblur, soft, PSF, boundary="wrap"), [classic]),
        "deblurring": (partial(kreg.deblur, soft, PSF), [classic]),
    }

    def on_one_thread(run: Callable[[], Any]) -> None:
        with threads.limit(1):
            run()

    def side_by_side(run: Callable[[], Any]) -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(on_one_thread, [run, run]))

    def rows() -> Iterator[list[str]]:
        for name, (ours, rivals) in races.items():
            runs = {quality: partial(ours, quality=quality) for quality in QUALITIES}
            runs |= {"one": partial(on_one_thread, ours), "pair": partial(side_by_side, ours)}
            runs |= dict(rivals)
            taken = dict(zip(runs, race(*runs.values(), rounds=3), strict=True))
            against = {"fast": rivals[0][0], "balanced": rivals[-1][0], "best": "balanced"}
            for quality, rival in against.items():
                yield row(f"{name}, `{quality}`", rival, taken[quality], taken[rival])
            what = f"{name}, {threads.count()} threads"
            yield row(what, "one thread", taken["balanced"], taken["one"])
            # Virtual cores may share a real one. This is all that the second can give.
            yield row(
                f"{name}, two calls at once, each", "one thread", taken["pair"] / 2, taken["one"]
            )

    table("Whole calls on 512²", HEADER, rows())


def dab(args: Namespace) -> None:
    """One hole of 30 px in a colour picture of tissue, as a healing brush makes it."""
    (tissue,) = read(args.data, "slides/stroma.png")
    hole = np.hypot(*(np.indices(tissue.shape[:2]) - 128)) < 15
    slide = np.tile(tissue, (*[sized(2048, 512) // len(tissue)] * 2, 1))
    slide[:256, :256][hole] = 15  # a speck

    def fsr_fast() -> None:
        known, filled = np.uint8(~hole), np.zeros_like(tissue)
        cv2.xphoto.inpaint(tissue * known[..., None], known, filled, cv2.xphoto.INPAINT_FSR_FAST)

    fill = partial(kreg.inpaint, tissue, hole, channel_axis=-1)
    click = partial(analysis.select, slide, [(128, 128)], channel_axis=-1)
    fast, balanced, peer, wand = race(
        partial(fill, quality="fast"), fill, fsr_fast, click, rounds=9
    )
    rows = [
        row("a dab, `fast`", "FSR-fast", fast, peer),
        row("a dab, `balanced`", "FSR-fast", balanced, peer),
        row("a click of the wand, on 2048²", "a dab", wand, balanced),
    ]
    table("A dab", HEADER, rows)


def size(args: Namespace) -> None:
    image = sample_image(args)

    def one_hole(picture: np.ndarray) -> Callable[[], Any]:
        mask = np.zeros(picture.shape, bool)
        mask[SIDE // 2 - 16 : SIDE // 2 + 14, SIDE // 2 - 16 : SIDE // 2 + 14] = True
        return partial(kreg.inpaint, picture, mask)

    large = enlarged(image, 8 * SIDE)
    ours, *allowed = race(one_hole(large), one_hole(image), large.copy, rounds=11)
    rows = [row("a 30 px hole in 4096²", "in 512², plus a copy", ours, sum(allowed))]
    table("One hole", HEADER, rows)


def growth(args: Namespace) -> None:
    """Ten times the pixels, the frames or the channels, under a budget that forces tiles."""
    image, budget = sample_image(args), sized(300_000_000, 30_000_000)
    times, half = sized(10, 2), image[: SIDE // 2, : SIDE // 2]
    calls: dict[str, Callable[..., Any]] = {
        "sparse scan": lambda x, **more: kreg.inpaint(
            x, degrade.random_mask(x.shape[-2:]), memory=budget, **more
        ),
        "denoise": partial(kreg.denoise, memory=budget),
        "deblur": partial(kreg.deblur, psf=PSF, memory=budget),
        "superresolve": lambda x, **more: kreg.superresolve(
            x[..., ::2, ::2], 2, memory=budget, **more
        ),
        "destripe": partial(kreg.destripe, along=-2),
        "find_defects": analysis.find_defects,
    }

    def seen(truth: np.ndarray, count: int = 0) -> np.ndarray:
        """Frames and channels show different parts of the image."""
        soft = blurred(truth, PSF)
        views = [np.roll(soft, 37 * k, 1) for k in range(count)] or soft
        return with_noise(np.array(views), 0.02, args.seed)

    layouts: dict[str, tuple[np.ndarray, np.ndarray, dict[str, Any]]] = {
        "pixels": (seen(image), seen(enlarged(image, round(SIDE * times**0.5))), {}),
        "frames": (seen(half, 1), seen(half, times), {}),
        "channels": (seen(half, 1), seen(half, times), {"channel_axis": 0}),
    }

    def cells(name: str) -> list[Any]:
        call, ratios = calls[name], []
        for one, many, options in layouts.values():
            long, short = race(
                partial(call, many, **options), partial(call, one, **options), rounds=1
            )
            ratios.append(long / short)
        tracemalloc.start()
        result = call(layouts["pixels"][1])
        kept, peak = tracemalloc.get_traced_memory()
        del result
        peak -= kept - tracemalloc.get_traced_memory()[0]  # what the result held
        tracemalloc.stop()
        return [name, *ratios, f"{peak / 1e6:.0f} MB"]

    header = ["", *layouts, f"working memory, of {budget / 1e6:.0f} MB"]
    table("Time for ten times as many, over that for one", header, map(cells, calls))


def background(args: Namespace) -> None:
    cells = enlarged(sample_image(args), 2 * SIDE)
    y, x = np.indices(cells.shape) / len(cells)
    shown = {
        "in one corner": np.maximum(y, x) < 0.1**0.5,
        "in 16 islands": np.hypot(4 * y % 1 - 0.5, 4 * x % 1 - 0.5) < (0.1 / np.pi) ** 0.5,
    }

    def rows() -> Iterator[list[str]]:
        for name, call in {
            "denoise": kreg.denoise,
            "deblur": partial(kreg.deblur, psf=PSF),
        }.items():
            scenes = [cells, *(cells * where for where in shown.values())]
            lights = [blurred(one, PSF) if name == "deblur" else one for one in scenes]
            images = [camera(5 + 200 * one, np.random.default_rng(args.seed)) for one in lights]
            full, *others = race(*(partial(call, image) for image in images), rounds=2)
            for where, taken in zip(shown, others, strict=True):
                yield row(f"{name}, cells {where}", "full of cells", taken, full)

    table("1024², nine tenths of it background", HEADER, rows())


_PAIRS = """
import pathlib, sys, time, warnings, tifffile, napari_kreg as kreg
warnings.simplefilter("ignore")
paths = sorted(pathlib.Path(sys.argv[1]).glob("*.clean.tif"))
images = [tifffile.imread(path.with_name(path.name.replace(".clean", ""))) for path in paths]
for some in (images[:3], images):  # the first round loads the compiled code
    start = time.perf_counter()
    for path, image in zip(paths, some):
        kreg.denoise(image), kreg.deblur(image, 0.7 if "confocal" in path.name else 1.2)
print(time.perf_counter() - start)
"""


def pairs(args: Namespace) -> None:
    if args.release is None:
        print("\nLeft out: the real pairs, which need --release.")
        return

    def seconds(source: Path) -> float:
        command = [sys.executable, "-c", _PAIRS, args.data / "pairs"]
        return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)}))

    sources = Path(kreg.__file__).parents[1], args.release
    times = np.min([[*map(seconds, sources)] for _ in range(sized(2, 1))], axis=0)
    table("Real pairs", HEADER, [row("denoising and deblurring all", "the other version", *times)])


def dimensions(args: Namespace) -> None:
    image = enlarged(sample_image(args), 600)
    whole, third, small = sized((512, 296, 128), (48, 32, 16))
    layouts: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "2D": (image[:whole, :whole], {}),
        "3 channels": (
            np.stack([image[k : k + third, :third] for k in (0, 1, 2)]),
            {"channel_axis": 0},
        ),
        "3D": (
            np.stack([image[k : k + small, :small] for k in range(16)]),
            {"spatial_axes": (0, 1, 2)},
        ),
    }

    def costs(name: str) -> list[Any]:
        truth, options = layouts[name]
        sigmas = (0, 1, 1) if name == "3 channels" else 1
        seen = with_noise(ndimage.gaussian_filter(truth, sigmas), 0.02, args.seed)
        mask = degrade.random_mask(truth.shape[name == "3 channels" :])
        runs = (
            partial(kreg.inpaint, seen, mask, **options),
            partial(kreg.deblur, seen, 1, **options),
        )
        return [name, *(1e6 * taken / truth.size for taken in race(*runs, rounds=3))]

    table(
        "Microseconds a value, `balanced`", ["", "sparse scan", "deblurring"], map(costs, layouts)
    )


_FIRST_CALL = """
import time, numpy as np, napari_kreg as kreg
from scipy import ndimage
rng = np.random.default_rng(0)
image = rng.poisson(100 * ndimage.gaussian_filter(rng.random((128, 128)) ** 8, 2)).astype(float)
for _ in range(2):
    start = time.perf_counter()
    kreg.{}
    print(time.perf_counter() - start)
"""


def start_up(args: Namespace) -> None:
    def extra_seconds(call: str) -> list[Any]:
        cells = []
        with tempfile.TemporaryDirectory() as cache:
            variables = os.environ | ({} if TINY else {"NUMBA_CACHE_DIR": cache})
            for _ in range(sized(4, 1)):  # only the first compiles
                command = [sys.executable, "-c", _FIRST_CALL.format(call)]
                first, warm = map(float, subprocess.check_output(command, env=variables).split())
                cells.append(first - warm)
        return [f"`{call.partition('(')[0]}`", cells[0], float(np.median(cells[-3:]))]

    calls = "inpaint(image, rng.random(image.shape) < 0.2)", "denoise(image)", "deblur(image, 1.5)"
    rows = map(extra_seconds, few(calls))
    table("Extra seconds on the first call of a process", ["", "compiling", "cached"], rows)


def larger_than_memory(args: Namespace) -> None:
    import zarr

    budget, side = 100_000_000, sized(10240, 128)
    tile = sized(1024, 64)
    image = enlarged(sample_image(args), tile)
    with tempfile.TemporaryDirectory() as folder:
        options = {"shape": (side, side), "chunks": (256, 256), "dtype": "float32"}
        source = zarr.create_array(Path(folder, "in.zarr"), **options)
        image[degrade.scratches_mask(image.shape)] = np.nan
        for top in range(0, side, tile):
            source[top : top + tile] = np.tile(image, side // tile)
        start = time.perf_counter()
        command = [sys.executable, "-m", "benchmarks.stream", folder, str(budget)]
        peak, missing = map(int, subprocess.check_output(command).split())
        cells = [f"{size / 1e6:.0f} MB" for size in (source.nbytes, budget, peak)]
        cells += [str(missing), f"{time.perf_counter() - start:.0f}"]
    header = ["array", "budget", "peak above idle", "pixels left missing", "seconds"]
    table("Zarr to Zarr, scratches, `fast`", header, [cells])


if __name__ == "__main__":
    parts = [
        kernel,
        tasks,
        dab,
        pairs,
        background,
        size,
        growth,
        dimensions,
        start_up,
        larger_than_memory,
    ]
    run_parts(__doc__, {part.__name__.replace("_", "-"): part for part in parts})
