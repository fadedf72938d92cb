"""Loading, scoring, timing and printing."""

import argparse
import csv
import itertools
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tifffile
from scipy import ndimage
from skimage import color, io, metrics, util

from napari_kreg import psf
from napari_kreg.method.options import QUALITIES
from napari_kreg.runtime import threads

Images = dict[str, np.ndarray]
_T = TypeVar("_T")

TINY = "KREG_TINY_BENCHMARKS" in os.environ  # see benchmarks/tiny.py
SOURCES = Path(__file__).with_name("sources.csv")


class NoDataError(Exception):
    """A part of a benchmark has nothing to run on. The other parts go on."""


def sized(full: _T, tiny: _T) -> _T:
    return tiny if TINY else full


def few(items: Any) -> Any:
    """All items of a sequence or a dictionary; in a tiny run, the first."""
    if isinstance(items, dict):
        return dict(few(list(items.items())))
    return items[:1] if TINY else items


def arguments(doc: str | None, parts: Iterable[str], cases: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("data", type=Path, help="the data folder")
    parser.add_argument("--quality", nargs="+", choices=QUALITIES, default=list(QUALITIES))
    parser.add_argument("--seed", type=int, default=0, help="of the masks and the noise")
    parser.add_argument("--out", type=Path, default=Path("."), help="folder for pictures")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--release", type=Path, help="the src folder of a version to be timed too")
    if cases:
        parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    args = parser.parse_args()
    if not args.data.is_dir():
        parser.error(f"{args.data} is not a folder")
    return args


def listed(folder: str) -> list[str]:
    """The files that one folder of a complete data folder holds."""
    with SOURCES.open(encoding="utf-8", newline="") as lines:
        return [
            row["file"] for row in csv.DictReader(lines) if Path(row["file"]).parts[0] == folder
        ]


@cache
def has(data: Path, file: str) -> bool:
    """Whether the data folder has this file. If not, it says so, once."""
    found = (data / file).is_file()
    if not found and not TINY:  # which has only a few stand-ins
        print(f"Lacking: {file}", flush=True)
    return found


def read(data: Path, *files: str) -> list[np.ndarray]:
    """Files that the caller cannot do without."""
    if [file for file in files if not has(data, file)]:
        raise NoDataError
    readers = {".tif": tifffile.imread, ".png": io.imread}
    return [readers[Path(file).suffix](data / file) for file in files]


def read_some(data: Path, files: Iterable[str]) -> Images:
    """Those of the files that are there, by their names without folder and suffix."""
    return {Path(file).stem: read(data, file)[0] for file in files if has(data, file)}


def needed(images: dict[str, _T]) -> dict[str, _T]:
    """End this part of the benchmark if it is left with no image."""
    if not images:
        raise NoDataError
    return images


def images_in(data: Path, preferred: str, *, stretch: bool = False) -> Images:
    """The grey images in `data / preferred`, or else in `data`, from 0 to 1. There may be none."""
    folder = data / preferred if (data / preferred).is_dir() else data
    images = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp"):
            image = io.imread(path)
            image = color.rgb2gray(image[..., :3]) if image.ndim == 3 else image
            images[path.stem] = stretched(image) if stretch else util.img_as_float32(image)
    if folder != data or not images:  # a plain folder of one's own images lacks nothing
        for file in listed(preferred):
            has(data, file)
    return images


def read_folder(data: Path, preferred: str, *, stretch: bool = False) -> Images:
    return needed(images_in(data, preferred, stretch=stretch))


def named(images: Images, names: Iterable[str]) -> Images:
    """Those of the named images that are there. In a tiny run, the first stands for all."""
    if TINY:
        return dict.fromkeys(names, np.pad(next(iter(images.values())), 128, "symmetric"))
    return {name: images[name] for name in names if name in images}


def stretched(image: np.ndarray) -> np.ndarray:
    values = image.astype(float)
    return ((values - values.min()) / np.ptp(values)).astype(np.float32)


def gaussian(size: int, sigma: float) -> np.ndarray:
    return psf.gaussian((sigma, sigma), (size, size))


def blurred(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return ndimage.convolve(image, kernel / kernel.sum(), mode="wrap")


def with_noise(image: np.ndarray, sigma: float, seed: int) -> np.ndarray:
    # Not the mask's stream, which has the same seed.
    noise = np.random.default_rng([seed, 1]).normal(0, sigma, image.shape)
    return (image + noise).astype(np.float32)


def psnr(image: np.ndarray, truth: np.ndarray, where: Any = ...) -> float:
    error = np.clip(image, 0, 1).astype(float) - truth
    return float(-10 * np.log10(np.mean(error[where] ** 2)))


def ssim(image: np.ndarray, truth: np.ndarray) -> float:
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    return float(metrics.structural_similarity(np.clip(image, 0, 1), truth, **options))


def race(*functions: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each one's median seconds, warm. They take turns, so that a busy spell slows them all."""
    times = np.zeros((sized(1 + rounds, 1), len(functions)))
    for index in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[index[1]]()
        times[index] = time.perf_counter() - start
    return np.median(times[-rounds:], axis=0).tolist()


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, row by row as the rows are computed."""

    def line(cells: Iterable[Any]) -> None:
        texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
        print("|", " | ".join(texts), "|", flush=True)

    rows = iter(rows)
    first = list(itertools.islice(rows, 1))  # so that any lacking file is named above the table
    print(f"\n{title}\n")
    line(header)
    line("---" for _ in header)
    for row in itertools.chain(first, rows):
        line(row)


def run_part(name: str, part: Callable[[], None]) -> None:
    try:
        part()
    except NoDataError:
        print(f"\nLeft out: {name}, for lack of data. {SOURCES.name} says where each file is from.")


def run_parts(
    doc: str | None,
    parts: dict[str, Callable[[argparse.Namespace], None]],
    cases: Sequence[str] = (),
) -> None:
    args = arguments(doc, parts, cases)
    packages = ("numpy", "scipy", "numba", "scikit-image")
    print(f"{platform.machine()}, {threads.count()} threads, Python {platform.python_version()},")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    for name in args.only:
        run_part(name, partial(parts[name], args))
