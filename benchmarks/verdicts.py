"""How often the verdict without a reference agrees with a long exposure of the same field.

python -m benchmarks.verdicts DATA
"""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

import napari_kreg as kreg
from benchmarks.common import run_parts, table
from benchmarks.pairs import TUNED_ON, Pair, gaussians, pairs
from napari_kreg import analysis

GOOD, BAD = 1.0, 2.0  # dB below the best result of the pair
CLASSES = ("good", "over-smoothed", "under-smoothed", "in between")
SAID = ("agrees", "too smooth, or lost", "still noisy", "made up")


def results(pair: Pair) -> Iterator[tuple[str, np.ndarray]]:
    short = pair.short.astype(float)
    for strength in (0.5, 1, 2, 4):
        yield f"ours, strength {strength}", kreg.denoise(pair.short, strength=strength).image
    for width in (0.5, 0.7, 1, 1.5, 2.2, 3.3, 5, 7):
        yield f"Gaussian, σ = {width}", ndimage.gaussian_filter(short, width)
    for side in (3, 5, 9, 15):
        yield f"median, {side} px", ndimage.median_filter(short, side)
    yield from analysis.baselines(short, task="denoise", methods=["non-local means"]).items()
    yield from pair.published.items()


def by_the_long_exposure(pair: Pair, image: np.ndarray, best: float) -> str:
    """A poor result is under-smoothed if more smoothing helps it more than its lost detail does."""
    own = pair.score(image)
    if own > best - BAD:
        return "good" if own > best - GOOD else "in between"
    line = np.polyfit(gaussians(image, [4])[0].ravel(), gaussians(pair.short, [4])[0].ravel(), 1)
    image = np.polyval(line, image.astype(float))
    smoother = max(map(pair.score, gaussians(image)))
    fuller = max(pair.score(image + lost) for lost in gaussians(pair.short - image))
    return "under-smoothed" if smoother > fuller else "over-smoothed"


def by_the_raw_image(pair: Pair, image: np.ndarray) -> str:
    """The networks' results were published in other units, which is no fault here."""
    kind = analysis.judge(pair.short, image).verdict.kind
    others = {"smoothed": SAID[1], "lost": SAID[1], "noisy": SAID[2], "idle": SAID[2]}
    return SAID[0] if kind in ("good", "rescaled") else others.get(kind, SAID[3])


def agreement(args: Namespace) -> None:
    counts: Counter[tuple[bool, str, str]] = Counter()
    ours: Counter[str] = Counter()
    for pair in pairs(args):
        made = dict(results(pair))
        best = max(map(pair.score, made.values()))
        for name, image in made.items():
            said = by_the_raw_image(pair, image)
            counts[pair.name in TUNED_ON, by_the_long_exposure(pair, image, best), said] += 1
            ours[said] += name == "ours, strength 1"
    for tuned in (False, True):
        table(
            "The verdicts on the pairs that were " + ("tuned on" if tuned else "not tuned on"),
            ["by the long exposure", "results", *SAID],
            (
                [truth, sum(row := [counts[tuned, truth, said] for said in SAID]), *row]
                for truth in CLASSES
            ),
        )
    print(f"\nOur own results, with default settings: {dict(+ours)}")


def resolution(args: Namespace) -> None:
    """Against the period at which the two exposures' correlation falls to 1/2.

    Were the long one free of noise, the signal would have a third of the noise's power there.
    """
    ratios = {}
    for pair in pairs(args):
        taper = np.outer(*(np.hanning(n) for n in pair.short.shape))
        short, long = (fft.fft2((x - x.mean()) * taper).ravel() for x in (pair.short, pair.long))
        frequencies = np.hypot(*np.meshgrid(*map(fft.fftfreq, pair.short.shape), indexing="ij"))
        rings = np.rint(64 * frequencies).astype(int).ravel()
        shared, first, second = (
            np.bincount(rings, (a * b.conj()).real)[1:]
            for a, b in ((short, long), (short, short), (long, long))
        )
        limit = 64 / (0.5 + np.argmax(shared < 0.5 * np.sqrt(first * second)))
        ratios[pair.name] = limit, (own := analysis.resolution(pair.short)), own / limit
    table(
        "The resolution in pixels",
        ["pair", "from both exposures", "from the short one", "ratio"],
        ([name, *map(float, row)] for name, row in ratios.items()),
    )
    low, middle, high = np.quantile([row[2] for row in ratios.values()], [0, 0.5, 1])
    print(f"\nThe ratio goes from {low:.2f} to {high:.2f}, with a median of {middle:.2f}.")


if __name__ == "__main__":
    run_parts(__doc__, {"agreement": agreement, "resolution": resolution})
