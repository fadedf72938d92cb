"""How well the workbench finds defects and predicts the error of a fill.

python -m benchmarks.workbench DATA [--seeds N] [--first-seed N] [--other-images]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import color, data

import napari_kreg as kreg
from benchmarks.common import Images, listed, needed, read_some, run_part, table
from benchmarks.microscopy import MASKS
from napari_kreg import analysis
from napari_kreg.degrade import lines_mask
from napari_kreg.method.options import QUALITIES

Injection = Callable[[np.ndarray, float, np.random.Generator], np.ndarray]

BAD_PIXEL_SHARE = 0.002
LEAST_DEFECT = 10  # in noise σ


def microscopy_images(folder: Path) -> Images:
    images = needed(read_some(folder, listed("microscopy")))
    return {name: image.astype(np.float64) for name, image in images.items()}


def other_images() -> Images:
    images = {
        "cell": data.cell()[148:, :512],
        "immunohistochemistry": 255 * color.rgb2gray(data.immunohistochemistry()),
        "retina": data.retina()[400:912, 400:912, 1],
        "hubble_deep_field": data.hubble_deep_field()[:512, :512, 1],
        "camera": data.camera(),
    }
    return {name: image.astype(np.float64) for name, image in images.items()}


def noise_std(image: np.ndarray) -> float:
    """One σ for the whole image: the median of Immerkaer's filter, at least that of rounding."""
    detail = ndimage.convolve(image, np.outer([1, -2, 1], [1, -2, 1]) / 6)
    return max(1.4826 * float(np.median(np.abs(detail))), 12**-0.5)


def _some_pixels(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """+1 or -1 at a few random pixels."""
    return (rng.random(image.shape) < BAD_PIXEL_SHARE) * rng.choice([-1, 1], image.shape)


def any_size(image: np.ndarray, least: float, rng: np.random.Generator) -> np.ndarray:
    sizes = least * (np.ptp(image) / least) ** rng.random(image.shape)
    return image + _some_pixels(image, rng) * sizes


def stuck(image: np.ndarray, least: float, rng: np.random.Generator) -> np.ndarray:
    signs = _some_pixels(image, rng)
    damaged = np.select([signs > 0, signs < 0], [image.max(), 0], image)
    return np.where(np.abs(damaged - image) >= least, damaged, image)


def faintest(image: np.ndarray, least: float, rng: np.random.Generator) -> np.ndarray:
    return image + _some_pixels(image, rng) * least


def _some_lines(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    rows = lines_mask(image.shape, fraction=0.02, seed=rng)
    return rows | lines_mask(image.T.shape, fraction=0.02, seed=rng).T


def dropped(image: np.ndarray, least: float, rng: np.random.Generator) -> np.ndarray:
    return np.where(_some_lines(image, rng), image.min() - least, image)


def striped(image: np.ndarray, least: float, rng: np.random.Generator) -> np.ndarray:
    return image + _some_lines(image, rng) * least


INJECTIONS: dict[str, Injection] = {
    "pixels off by 10σ up to the full range, log-uniform": any_size,
    "pixels stuck at 0 or the maximum, 10σ or more off": stuck,
    "pixels off by exactly 10σ": faintest,
    "dropped rows and columns": dropped,
    "rows and columns off by exactly 10σ": striped,
}


def defect_table(images: Images, seeds: Sequence[int]) -> None:
    rows = []
    for title, inject in INJECTIONS.items():
        cells = []
        for image in images.values():
            found, false = [], []
            for seed in seeds:
                least = LEAST_DEFECT * noise_std(image)
                damaged = inject(image, least, np.random.default_rng(seed))
                flagged, bad = analysis.find_defects(damaged) > 0, damaged != image
                found.append(flagged[bad])
                false.append(flagged[~bad])
            cells.append(f"{np.concatenate(found).mean():.1%} / {np.concatenate(false).mean():.3%}")
        rows.append([title, *cells])
    table("Defects found / clean pixels flagged", ["defects", *images], rows)


def fill_tables(images: Images, seeds: Sequence[int], quality: str) -> None:
    estimates, coverages = [], []
    for title, make_mask in MASKS.items():
        trials = [
            np.array([_try_fill(image, make_mask(image.shape, seed=s), s, quality) for s in seeds])
            for image in images.values()
        ]
        estimates.append([title, *(_span(trial[:, 0], "+.0%") for trial in trials)])
        coverages.append([title, *(_span(trial[:, 1], ".1%") for trial in trials)])
    header = ["mask", *images]
    table("Estimated RMS error against the true one", header, estimates)
    table("True values within ±2σ of the fill", header, coverages)


def _try_fill(image: np.ndarray, mask: np.ndarray, seed: int, quality: str) -> tuple[float, float]:
    """The relative error of the estimate, and the coverage."""
    damaged = np.where(mask, np.nan, image)
    filled = kreg.inpaint(damaged, quality=quality).image
    check = analysis.check_fill(damaged, quality=quality, seed=seed)
    deviation = analysis.uncertainty(damaged, None, filled, check=check)[mask]
    errors = (filled - image)[mask]
    return check.rmse / np.sqrt(np.mean(errors**2)) - 1, np.mean(np.abs(errors) <= 2 * deviation)


def _span(values: np.ndarray, form: str) -> str:
    ends = dict.fromkeys(format(value, form) for value in (values.min(), values.max()))
    return " to ".join(ends)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds microscopy/")
    parser.add_argument("--seeds", type=int, default=3, help="how many draws of each case")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--quality", choices=QUALITIES, default="balanced")
    parser.add_argument("--other-images", action="store_true", help="use scikit-image's instead")
    parser.add_argument("--only", choices=("defects", "fills"))
    arguments = parser.parse_args()
    images = other_images() if arguments.other_images else microscopy_images(arguments.data)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    print(f"Seeds {seeds[0]} to {seeds[-1]}; a span gives the lowest and the highest figure.")
    if arguments.only != "fills":
        defect_table(images, seeds)
    if arguments.only != "defects":
        fill_tables(images, seeds, arguments.quality)


if __name__ == "__main__":
    run_part("workbench", main)
