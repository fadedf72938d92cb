"""Draws: how often their intervals hold the truth, and what they cost."""

import argparse
from collections.abc import Iterator

import cv2
import numpy as np
from scipy import ndimage

import napari_kreg as kreg
from benchmarks import common
from napari_kreg import analysis

SIDE = common.sized(256, 64)
NAMES = (
    "pairs/bacteria",
    "pairs/confocal-actin",
    "pairs/dim-nuclei",
    "microscopy/actin",
    "microscopy/nuclei",
    "microscopy/speckles",
    "microscopy/brightfield-worms",
    "microscopy/celegans",
)


def specks(rng: np.random.Generator) -> np.ndarray:
    """Discs of 6 to 18 px, about 40 px apart, as labels."""
    labels, (rows, cols) = np.zeros((SIDE, SIDE), int), np.indices((SIDE, SIDE))
    for label, cell in enumerate(np.ndindex(SIDE // 40, SIDE // 40), 1):
        row, col = 28 + 40 * np.array(cell) + rng.uniform(-6, 6, 2)
        labels[np.hypot(rows - row, cols - col) < rng.uniform(3, 9)] = label
    return labels


def coverage(args: argparse.Namespace) -> None:
    images = common.needed(common.read_some(args.data, (f"{name}.tif" for name in NAMES)))

    def rows() -> Iterator[list]:
        rng = np.random.default_rng(args.seed)
        for name, image in common.few(images).items():
            top, left = (np.array(image.shape) - SIDE) // 2
            image, misses = image[top : top + SIDE, left : left + SIDE], []
            for labels in common.few([specks(rng), specks(rng)]):
                table = analysis.measure(analysis.draws(image, labels, seed=args.seed), labels)
                error = ndimage.sum_labels(image, labels, table["label"]) - table["sum"]
                end = np.where(error < 0, table["sum_low"], table["sum_high"])
                misses += list(abs(error) / (abs(end - table["sum"]) + 1e-12))
            # Of a right interval's half-width, the median error is this share.
            yield [name, f"{np.mean(np.less_equal(misses, 1)):.0%}", 0.397 / np.median(misses)]

    header = ["image", "true sums within the 90% interval", "typical width / right width"]
    common.table("The integrated intensity of 72 specks, from 20 draws", header, rows())


def shift_map(image: np.ndarray, hole: np.ndarray) -> np.ndarray:
    lab = cv2.cvtColor(image, cv2.COLOR_RGB2Lab)
    filled = np.zeros_like(lab)
    cv2.xphoto.inpaint(lab, 255 * (~hole).astype(np.uint8), filled, cv2.xphoto.INPAINT_SHIFTMAP)
    return cv2.cvtColor(filled, cv2.COLOR_Lab2RGB)


def speed(args: argparse.Namespace) -> None:
    (image,) = common.read(args.data, "slides/stroma.png")
    hole = np.hypot(*np.indices(image.shape[:2]) - SIDE // 2) < common.sized(15, 4)
    filled = kreg.inpaint(image, hole, channel_axis=-1).image
    peer, fill, one, twenty, uncertainty = common.race(
        lambda: shift_map(image, hole),
        lambda: kreg.inpaint(image, hole, channel_axis=-1),
        lambda: analysis.draws(image, hole, count=1, channel_axis=-1),
        lambda: analysis.draws(image, hole, count=20, channel_axis=-1),
        lambda: analysis.uncertainty(image, hole, filled, channel_axis=-1),
    )
    rows = [
        ["one draw", one, "OpenCV's shift-map", one / peer],
        ["twenty draws", twenty, "the fill", twenty / fill],
        ["the uncertainty", uncertainty, "the fill", uncertainty / fill],
    ]
    common.table("A hole of 30 px in colour", ["what", "seconds", "against", "ratio"], rows)


if __name__ == "__main__":
    common.run_parts(__doc__, {"coverage": coverage, "speed": speed})
