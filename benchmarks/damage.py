"""Finding defects beside astroscrappy, and destriping beside algotom and pyvsnr."""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage
from skimage import data

import napari_kreg as kreg
from benchmarks import common
from napari_kreg.analysis import Defect, find_defects

SIDE = common.sized(384, 64)
NOISE = 0.01
STRIPES = ("offsets", "gains", "fading", "sparse", "wide")
PATTERNS = ("leaning", "wandering", "amplifiers", "ripple")


def scenes(args: argparse.Namespace) -> dict[str, common.Images]:
    """The settings were tuned on the first group, and the search for patterns also on `cell`."""
    others = {
        "cell": data.cell()[148:],
        "tissue": data.immunohistochemistry()[..., 2],
        "retina": data.retina()[300:, 300:, 1],
        "moon": data.moon(),
        "galaxies": data.hubble_deep_field()[..., 1],
    }
    groups = {"tuned on": common.images_in(args.data, "microscopy", stretch=True)}
    groups["others"] = {name: common.stretched(image) for name, image in others.items()}
    return {
        group: {
            name: image[:SIDE, :SIDE].astype(float) for name, image in common.few(images).items()
        }
        for group, images in groups.items()
        if images
    }


def with_stripes(clean: np.ndarray, kind: str, rng: np.random.Generator) -> np.ndarray:
    height, width = clean.shape
    white = rng.normal(size=width)
    if kind == "gains":
        return (clean + 0.1) * (1 + 0.1 * white) - 0.1
    if kind == "fading":
        field = ndimage.gaussian_filter1d(rng.normal(size=(3 * height, width)), height / 4, 0)
        return clean + 0.04 * field[height:-height] / field[height:-height].std()
    if kind == "sparse":
        return clean + 0.1 * white * (rng.random(width) < 0.05)
    if kind == "wide":
        smooth = ndimage.gaussian_filter1d(white, 1.2)
        return clean + 0.04 * smooth / smooth.std()
    return clean + 0.04 * white


def score(result: np.ndarray, clean: np.ndarray) -> float:
    """In dB. The mean of the stripes cannot be known, so it does not count."""
    return float(-20 * np.log10(max(np.std(result - clean), 1e-5)))


def algotom_results(image: np.ndarray) -> Iterator[np.ndarray]:
    from algotom.prep import removal

    image = image.astype(np.float32) + 1  # its filters expect a positive sinogram
    for size in (5, 11, 21, 41):
        yield removal.remove_stripe_based_sorting(image, size)
        yield removal.remove_stripe_based_filtering(image, 3, size)
    for sigma, chunks in itertools.product((2, 5, 10, 20), (1, 4)):
        yield removal.remove_stripe_based_normalization(image, sigma, chunks)
    for level, size in itertools.product((2, 3, 4, 5), (1, 3)):
        yield removal.remove_stripe_based_wavelet_fft(image, level, size)
    for alpha in (0.0005, 0.005, 0.05):
        yield removal.remove_stripe_based_regularization(image, alpha, apply_log=False, sort=False)


def vsnr_results(image: np.ndarray) -> Iterator[np.ndarray]:
    from pyvsnr import vsnr2d

    for level, sigma in itertools.product((10, 50, 200, 1000), ((0.1, 1000), (0.5, 60))):
        pattern = {"name": "Gabor", "noise_level": level, "sigma": sigma, "theta": 0}
        yield vsnr2d(image.astype(np.float32), [pattern], maxit=30, algo="numpy", norm=False)


def stripes(args: argparse.Namespace) -> None:
    def rows() -> Iterator[list]:
        for (group, images), kind in itertools.product(scenes(args).items(), args.cases):
            scores = []
            for number, truth in enumerate(images.values()):
                rng = np.random.default_rng([args.seed, number])
                clean = truth + rng.normal(0, NOISE, truth.shape)
                image = with_stripes(clean, kind, rng)
                peers = [
                    max(score(result, clean) for result in peer(image))
                    for peer in (algotom_results, vsnr_results)
                ]
                ours = score(kreg.destripe(image, along=0).image, clean)
                scores.append([score(image, clean), *peers, ours, ours > max(peers)])
            *means, wins = np.mean(scores, axis=0).tolist()
            yield [group, kind, *means, f"{wins * len(scores):.0f} of {len(scores)}"]

    header = ["images", "stripes", "input", "algotom", "pyvsnr", "destripe", "ahead on"]
    common.table("Destriping, dB", header, rows())


def wavelet_results(image: np.ndarray) -> Iterator[np.ndarray]:
    """The filter of Münch et al. (2009), on which pystripe is built too."""
    from algotom.prep.removal import remove_stripe_based_wavelet_fft

    for level, size in itertools.product((2, 3, 4, 5), (1, 3, 10)):
        yield remove_stripe_based_wavelet_fft(image.astype(np.float32), level, size)


def shadows_removed(image: np.ndarray, result: np.ndarray) -> tuple[float, float]:
    """In dB, and the share by which the detail across them changed. There is no truth."""
    logs = [np.log(np.maximum(one, 0) + 10) for one in (image, result)]
    lines = [ndimage.gaussian_filter1d(one, 12, axis=0) for one in logs]
    sizes = [np.median(np.abs(one - ndimage.gaussian_filter1d(one, 4, axis=1))) for one in lines]
    before, after = (
        ndimage.gaussian_filter(one, 0.8) - ndimage.gaussian_filter(one, (2.15, 0.8))
        for one in logs
    )
    return float(20 * np.log10(sizes[0] / sizes[1])), float(np.std(after - before) / before.std())


def real_stripes(args: argparse.Namespace) -> None:
    """The peers keep their best result, on the values or on their logarithms."""
    names = "light-sheet", "tooth-sinogram", "tooth-flat-and-dark"
    files = common.read(args.data, *(f"real/{name}.tif" for name in names))
    sheet, sinogram, (flat, dark) = (file.astype(float) for file in files)

    def flat_field_error(result: np.ndarray) -> float:
        """Shading that is broader than 15 pixels does not count."""
        ratio = np.log(np.maximum(result - dark.mean(), 1) * (flat - dark) / (sinogram - dark))
        return float(np.std(ratio - ndimage.gaussian_filter1d(ratio.mean(axis=0), 15)))

    def results(image: np.ndarray, peer: Callable | None) -> Iterator[np.ndarray]:
        if peer is None:
            yield kreg.destripe(image, along=0).image
        else:
            yield from (image.max() * one for one in peer(image / image.max()))
            yield from (np.exp(one) - 10 for one in peer(np.log(image + 10)))

    def row(name: str, peer: Callable | None) -> list:
        shadows = max(shadows_removed(sheet.T, one) for one in results(sheet.T, peer))
        error = min(map(flat_field_error, results(sinogram, peer)))
        return [name, *shadows, float(20 * np.log10(flat_field_error(sinogram) / error))]

    methods = {"wavelet filter": wavelet_results, "pyvsnr": vsnr_results, "destripe": None}
    header = ["method", "light sheet, dB", "its crossing detail, changed", "sinogram, dB"]
    common.table("Real stripes", header, itertools.starmap(row, methods.items()))


def patterns(args: argparse.Namespace) -> None:
    """The direction is not given."""

    def made(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        rows, columns = np.indices(shape)
        if kind == "leaning":
            profile = ndimage.gaussian_filter1d(rng.normal(size=3 * SIDE), 1)
            places = SIDE + columns + rng.uniform(-0.2, 0.2) * rows
            return 0.04 * ndimage.map_coordinates(profile / profile.std(), [places])
        if kind == "wandering":
            return np.cumsum(rng.normal(0, 0.04, shape[0]))[rows]
        if kind == "amplifiers":
            return rng.normal(0, 0.04, (shape[0], 4))[rows, 4 * columns // shape[1]]
        down, across = rng.uniform(0.04, 0.3, 2)
        return 0.02 * np.sin(2 * np.pi * (down * rows + across * columns))

    def table_rows() -> Iterator[list]:
        for (group, images), kind in itertools.product(scenes(args).items(), PATTERNS):
            scores = []
            for number, truth in enumerate(images.values()):
                rng = np.random.default_rng([args.seed, number])
                clean = truth + rng.normal(0, NOISE, truth.shape)
                image = clean + made(kind, truth.shape, rng)
                scores.append([score(image, clean), score(kreg.destripe(image).image, clean)])
            yield [group, kind, *np.mean(scores, axis=0).tolist(), float(np.diff(scores).min())]

    header = ["images", "pattern", "input", "destripe", "least gain"]
    common.table("Other patterns, dB", header, table_rows())


def harm(args: argparse.Namespace) -> None:
    def row(name: str, truth: np.ndarray) -> list:
        clean = common.with_noise(truth, NOISE, args.seed)
        changes = (kreg.destripe(clean, along=axis).image - clean for axis in (0, 1, None))
        return [name, *(float(change.std() / NOISE) for change in changes)]

    rows = (row(*item) for images in scenes(args).values() for item in images.items())
    header = ["image", "y", "x", "automatic"]
    common.table("Change to an image without stripes, over its noise", header, rows)


def with_tracks(truth: np.ndarray, brightest: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Camera counts with 25 tracks, and where those are."""
    rng, hit = np.random.default_rng(seed), np.zeros(truth.shape, bool)
    counts = 100 + 2 * rng.poisson(20 + 1000 * truth) + rng.normal(0, 2, truth.shape)
    for _ in range(25):
        steps, angle = np.arange(rng.integers(5, 20)), rng.uniform(0, 2 * np.pi)
        start = rng.integers(20, min(truth.shape) - 20, (2, 1))
        hit[tuple((start + np.outer([np.sin(angle), np.cos(angle)], steps)).astype(int))] = True
    return counts + hit * rng.uniform(brightest / 4, brightest, truth.shape), hit


def tracks(args: argparse.Namespace) -> None:
    from astroscrappy import detect_cosmics

    camera = {"gain": 0.5, "readnoise": 1.0, "satlevel": np.inf}
    finders: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "find_defects": lambda image: find_defects(image) > 0,
        "astroscrappy": lambda image: detect_cosmics(image - 100, **camera)[0],
    }

    def rows() -> Iterator[list]:
        cases = itertools.product(scenes(args).items(), (6000, 1500), finders.items())
        for (group, images), brightest, (name, find) in cases:
            figures = []
            for number, truth in enumerate(images.values()):
                image, hit = with_tracks(truth, brightest, args.seed + number)
                started, found = time.perf_counter(), find(image)
                seconds, far = time.perf_counter() - started, ~ndimage.binary_dilation(hit, None, 2)
                figures.append([100 * found[hit].mean(), 1000 * found[far].mean(), seconds])
            yield [group, f"{brightest // 4} to {brightest}", name, *np.mean(figures, 0).tolist()]

    header = ["images", "counts", "method", "found, %", "false, per 1000", "seconds"]
    common.table("Cosmic-ray tracks", header, rows())


def false_flags(args: argparse.Namespace) -> None:
    def row(folder: str, images: common.Images) -> list:
        labels = np.concatenate([find_defects(image).ravel() for image in images.values()])
        return [folder, labels.size, *(np.count_nonzero(labels == kind) for kind in Defect)]

    header = ["images", "pixels", *(kind.name.lower() for kind in Defect)]
    folders = {name: common.images_in(args.data, name) for name in ("microscopy", "classic")}
    found = common.needed({name: images for name, images in folders.items() if images})
    common.table("Pixels flagged in undamaged images", header, map(row, found, found.values()))


if __name__ == "__main__":
    parts = {"tracks": tracks, "false-flags": false_flags, "stripes": stripes}
    parts |= {"real-stripes": real_stripes, "patterns": patterns, "harm": harm}
    common.run_parts(__doc__, parts, STRIPES)
