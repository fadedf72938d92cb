"""Discs of 40 px beside plain kriging and a biharmonic fill, and gaps in real stacks."""

import argparse
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg, ndimage, signal
from skimage import data, restoration

import napari_kreg as kreg
from benchmarks import common
from napari_kreg.analysis import check_fill

SIDE, RADIUS = common.sized((256, 20), (128, 8))
CENTRES = common.few(((60, 64), (64, 190), (130, 124), (192, 60), (188, 194)))


def scenes(args: argparse.Namespace) -> common.Images:
    """The settings were chosen on other holes in the first three."""
    real = common.images_in(args.data, "microscopy", stretch=True)
    noise = np.random.default_rng(args.seed).normal(size=(2, 2 * SIDE, 2 * SIDE))
    fibres = ndimage.rotate(ndimage.gaussian_filter(noise[0], (25, 1.5)), 30, reshape=False)
    images = {
        "bricks": data.brick(),
        **common.named(real, ("nuclei", "actin")),
        "oblique fibres": fibres,
        "gravel": data.gravel(),
        "round blobs": ndimage.gaussian_filter(
            1.0 * (ndimage.gaussian_filter(noise[1], 14) > 0), 1
        ),
    }
    return {
        name: common.stretched(one[128:, 128:][:SIDE, :SIDE])
        for name, one in common.few(images).items()
    }


def kriged(image: np.ndarray, hole: np.ndarray, away: np.ndarray) -> np.ndarray:
    """From a rim of 10 px, with the tapered autocovariance of a Gaussian window."""
    window = np.exp(-0.5 * (away / 45) ** 2) * ~hole
    mean = np.average(image, weights=window)
    detail, lags = (image - mean) * window, np.hypot(*np.indices((2 * SIDE - 1,) * 2) - SIDE + 1)
    covariance = signal.correlate(detail, detail) * np.exp(-0.5 * (lags / 30) ** 2)
    rim = (away < RADIUS + 10) & ~hole

    def to_rim(pixels: np.ndarray) -> np.ndarray:
        return covariance[*(np.argwhere(pixels)[:, None] - np.argwhere(rim) + SIDE - 1).T].T

    system = to_rim(rim) + 0.01 * covariance.max() * np.eye(rim.sum())
    return mean + to_rim(hole) @ linalg.solve(system, image[rim] - mean, assume_a="sym")


def discs(args: argparse.Namespace) -> None:
    def rows() -> Iterator[list]:
        for name, image in scenes(args).items():
            squares = []
            for centre in CENTRES:
                away = np.hypot(*np.indices(image.shape) - np.reshape(centre, (2, 1, 1)))
                hole = away < RADIUS
                fills = (
                    restoration.inpaint_biharmonic(image, hole)[hole],
                    kriged(image, hole, away),
                    kreg.inpaint(image, hole).image[hole],
                )
                errors = [np.mean((fill - image[hole]) ** 2) for fill in fills]
                squares.append([*errors, check_fill(image, hole).rmse ** 2])
            *errors, expected = np.mean(squares, axis=0).tolist()
            yield [name, *(-10 * np.log10(errors)).tolist(), (expected / errors[-1]) ** 0.5]

    header = ["image", "biharmonic", "plain kriging", "ours", "checked error / true error"]
    common.table("Five discs of 40 px, dB", header, rows())


def recordings(args: argparse.Namespace, names: Iterable[str]) -> common.Images:
    """The movies and stacks of DATA/real that are there."""
    found = common.read_some(args.data, (f"real/{name}.tif" for name in names))
    return {name: np.float32(one) for name, one in common.needed(found).items()}


def every_fifth(shape: tuple[int, ...]) -> np.ndarray:
    lost = np.zeros(shape, bool)
    lost[4:-3:5] = True
    return lost


def gain(fill: np.ndarray, peer: np.ndarray, truth: np.ndarray, where: np.ndarray) -> str:
    ours, theirs = (np.mean((one - truth)[where] ** 2) for one in (fill, peer))
    return f"{10 * np.log10(theirs / ours):+.2f}"


def stacks(args: argparse.Namespace) -> None:
    spacings = {
        "nuclei-stack": (0.29, 0.26, 0.26),
        "golgi-stack": (0.39, 0.35, 0.35),
        "chromosomes-stack": (0.15, 0.034, 0.034),
    }
    found = recordings(args, spacings)

    def rows() -> Iterator[list]:
        for name, stack in found.items():
            spacing, rng = spacings[name], np.random.default_rng(args.seed)
            lost, places = every_fifth(stack.shape), np.moveaxis(np.indices(stack.shape), 0, -1)
            centres = rng.uniform(0.3, 0.7, (5, 3)) * stack.shape
            balls = np.any([np.linalg.norm(places - at, axis=-1) < 4 for at in centres], axis=0)
            planes, holes = (
                kreg.inpaint(stack * ~gaps, gaps, spacing=spacing, spatial_axes=(0, 1, 2)).image
                for gaps in (lost, balls)
            )
            taps = np.array([[0, 3, 0, 3, 0], [-1, 4, 0, 4, -1]]) / 6
            between = (ndimage.correlate1d(stack, one, axis=0) for one in taps)
            row = [gain(planes, peer, stack, lost) for peer in between]
            yield [
                name,
                *row,
                gain(holes, restoration.inpaint_biharmonic(stack, balls), stack, balls),
            ]

    header = ["stack", "every fifth plane: over linear", "over cubic", "balls: over biharmonic"]
    common.table("Gaps in real stacks, dB", header, rows())


if __name__ == "__main__":
    common.run_parts(__doc__, {"discs": discs, "stacks": stacks})
