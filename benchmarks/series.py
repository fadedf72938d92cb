"""Time series beside frame by frame, and spectra beside principal components."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import ndimage
from skimage.registration import optical_flow_ilk

import napari_kreg as kreg
from benchmarks import common
from benchmarks.holes import every_fifth, gain, recordings

SIDE, FRAMES = common.sized((128, 16), (32, 3))
GRID = np.indices((SIDE, SIDE)) - SIDE / 2
TASKS = ("denoise", "deblur", "superresolve", "inpaint")  # that are timed
Motion = Callable[[int], np.ndarray]


def turned(angle: float) -> np.ndarray:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([cos * GRID[0] - sin * GRID[1], sin * GRID[0] + cos * GRID[1]])


def motions(seed: int) -> dict[str, Motion]:
    """Where each pixel of each frame lies in the specimen."""
    rng = np.random.default_rng(seed)
    path = np.cumsum(rng.normal(1, 0.4, (FRAMES, 2, 1, 1)), axis=0)
    shaken = rng.normal(0, 6, (FRAMES, 2, 1, 1))
    field = ndimage.gaussian_filter(rng.normal(size=GRID.shape), (0, 16, 16))
    return {
        "still": lambda t: GRID,
        "drifting 1.4 px a frame": lambda t: GRID + path[t],
        "shaken by 6 px": lambda t: GRID + shaken[t],
        "turning 2° a frame": lambda t: turned(np.radians(2 * t)),
        "flowing 0.5 px a frame": lambda t: GRID + 0.35 * (t - 8) * field / field.std(),
    }


def specimens(args: argparse.Namespace) -> list[np.ndarray]:
    """The settings were chosen on the first two."""
    images = common.read_folder(args.data, "microscopy", stretch=True)
    chosen = common.named(images, common.few(("actin", "speckles", "celegans")))
    return [ndimage.gaussian_filter(image, 0.7) for image in common.needed(chosen).values()]


def filmed(specimen: np.ndarray, motion: Motion) -> np.ndarray:
    """With a brightest value of 1."""
    centre = np.reshape(specimen.shape, (2, 1, 1)) / 2
    views = [ndimage.map_coordinates(specimen, motion(t) + centre) for t in range(FRAMES)]
    return np.maximum(views, 0) / np.max(views)


def spots(places: np.ndarray, width: float = 1.5) -> np.ndarray:
    squares = np.square(GRID - places[:, :, None, None]).sum(axis=1)
    return np.exp(-0.5 * squares / width**2).sum(axis=0)


def camera(photons: np.ndarray, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, 1])
    return (rng.poisson(photons) + rng.standard_normal(photons.shape)).astype(np.float32)


def decibels(image: np.ndarray, truth: np.ndarray, where: object = ...) -> float:
    return float(20 * np.log10(np.ptp(truth) / np.sqrt(np.mean((image - truth)[where] ** 2))))


def both(task: Callable, *arguments: object) -> list[np.ndarray]:
    return [task(*arguments, time_axis=axis).image for axis in (None, 0)]


def movies(specimen: np.ndarray, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    rng, ways = np.random.default_rng(seed), motions(seed)
    for name, motion in ways.items():
        yield name, filmed(specimen, motion)
    drifting = filmed(specimen, ways["drifting 1.4 px a frame"])
    yield "drifting, bleached to a fifth", drifting * np.geomspace(1, 0.2, FRAMES)[:, None, None]
    walks = rng.uniform(-60, 60, (40, 2)) + np.cumsum(rng.normal(0, 2, (FRAMES, 40, 2)), axis=0)
    yield "40 diffusing spots on it", drifting + 0.7 * np.array([spots(at) for at in walks])
    corners = rng.uniform(-100, 100, (FRAMES, 2, 1, 1))
    yield "unrelated frames", filmed(specimen, lambda t: turned(2.4 * t) + corners[t] / 2)


def denoising(args: argparse.Namespace) -> None:
    def rows() -> Iterator[list]:
        for each in zip(*(movies(one, args.seed) for one in specimens(args)), strict=True):
            row = [each[0][0]]
            for brightest in common.few((30, 1000)):
                truths = [brightest * (0.1 + movie) for _, movie in each]
                scores = [
                    [decibels(one, truth) for one in both(kreg.denoise, camera(truth, args.seed))]
                    for truth in truths
                ]
                row += np.mean(scores, axis=0).tolist()
            yield row

    header = ["series", "30 photons: alone", "together", "1000 photons: alone", "together"]
    common.table("Denoising 16 frames, dB", header, rows())


def other_tasks(args: argparse.Namespace) -> None:
    ways = motions(args.seed)
    dust = (np.hypot(GRID[0] - 20, GRID[1]) < 9) | (np.hypot(GRID[0] + 25, GRID[1] + 30) < 7)

    def blurred(movie: np.ndarray) -> list[float]:
        truth = 4 + 40 * movie
        seen = camera(ndimage.gaussian_filter(truth, (0, 1.3, 1.3)), args.seed)
        return [decibels(one, truth) for one in both(kreg.deblur, seen, 1.3)]

    def dusty(movie: np.ndarray) -> list[float]:
        truth = 20 + 1000 * movie
        fills = both(kreg.inpaint, camera(truth, args.seed) * ~dust, dust)
        return [decibels(one, truth, np.s_[:, dust]) for one in fills]

    def coarse(factor: int, brightest: int, movie: np.ndarray) -> list[float]:
        truth = brightest * (0.05 + movie)
        soft = ndimage.gaussian_filter(truth, (0, 0.2 * factor, 0.2 * factor))
        binned = soft.reshape(FRAMES, -1, factor, SIDE // factor, factor).mean(axis=(2, 4))
        results = both(kreg.superresolve, camera(binned, args.seed), factor, 0.2 * factor)
        return [decibels(one, truth) for one in results]

    tasks = {
        "deblurring, 40 photons": blurred,
        "filling dust on the sensor": dusty,
        "enlarging 2 times, 10,000 photons": partial(coarse, 2, 10_000),
        "enlarging 4 times, 10,000 photons": partial(coarse, 4, 10_000),
        "enlarging 4 times, 100 photons": partial(coarse, 4, 100),
    }

    def rows() -> Iterator[list]:
        for name, task in tasks.items():
            row = [name]
            for way in common.few(("still", "drifting 1.4 px a frame", "flowing 0.5 px a frame")):
                scores = [task(filmed(one, ways[way])) for one in specimens(args)[:2]]
                row += np.mean(scores, axis=0).tolist()
            yield row

    header = ["task", "still: alone", "together", "drifting: alone", "together"]
    common.table("Other tasks, dB", [*header, "flowing: alone", "together"], rows())


def halfway(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The mean of two frames, each moved halfway along the optical flow."""
    a, b = (ndimage.gaussian_filter(one / one.mean(), 1) for one in (before, after))
    half = (optical_flow_ilk(a, b, radius=10) - optical_flow_ilk(b, a, radius=10)) / 4
    pairs = (before, np.indices(a.shape) - half), (after, np.indices(a.shape) + half)
    return np.mean([ndimage.map_coordinates(*pair, mode="nearest") for pair in pairs], axis=0)


def real_movies(args: argparse.Namespace) -> None:
    """The settings were chosen on the first."""
    found = recordings(args, ("moving-nuclei", "particles", "calcium-cortex", "calcium-fish"))

    def rows() -> Iterator[list]:
        for name, whole in found.items():
            movie = whole[:24]
            side, lost, moved = movie.shape[1], every_fifth(movie.shape), movie.copy()
            specks = np.ones(movie.shape[1:], bool)
            specks[side // 4 :: side // 4, side // 4 :: side // 4] = False
            specks = np.broadcast_to(ndimage.distance_transform_edt(specks) < side / 18, lost.shape)
            alone, together = both(kreg.inpaint, movie * ~specks, specks)
            for frame in np.flatnonzero(lost[:, 0, 0]):
                moved[frame] = halfway(movie[frame - 1], movie[frame + 1])
            mean = ndimage.correlate1d(movie, [0.5, 0, 0.5], axis=0)
            filled = kreg.inpaint(movie * ~lost, lost, time_axis=0).image
            over = (gain(filled, peer, movie, lost) for peer in (mean, moved))
            yield [name, gain(together, alone, movie, specks), *over]

    header = ["movie", "specks: over frame by frame", "lost frames: over the mean", "over the flow"]
    common.table("Gaps in real movies, dB", header, rows())


def events(args: argparse.Namespace) -> None:
    """What a measurement on the result finds, where it is known what happened."""
    rng, count = np.random.default_rng(args.seed), common.sized(32, 10)
    still = 3 + 20 * filmed(specimens(args)[:2][-1], lambda t: GRID)[:1].repeat(count, axis=0)
    places = np.stack(
        np.meshgrid(*[np.arange(-48, 49, 24)[common.sized(..., [2])]] * 2), axis=-1
    ).reshape(-1, 2)
    times = rng.integers(2, count - 2, len(places))

    def flashes() -> Iterator[list]:
        shapes = np.array([spots(place[None]) for place in places])
        for photons in common.few((3, 5, 10, 40)):
            added = np.tensordot(np.arange(count)[:, None] == times, photons * shapes, 1)
            row: list = [photons]
            for result in both(kreg.denoise, camera(still + added, args.seed)):
                light = [np.sum((result - still)[times + late] * shapes) for late in (0, 1)]
                row += (100 * np.array(light) / np.sum(photons * shapes**2)).tolist()
            yield row

    header = [
        "peak, photons",
        "alone: kept, %",
        "in the next frame",
        "together: kept",
        "in the next",
    ]
    common.table("Flashes of one frame, σ = 1.5 px", header, flashes())

    def traces() -> Iterator[list]:
        cells = np.array([np.hypot(*(GRID - place[:, None, None])) < 6 for place in places])
        since = np.arange(count)[:, None] - np.minimum(times, count - 8)
        shape = np.where(since >= 0, np.exp(-np.abs(since) / 3), 0)
        for rise in common.few((0.1, 0.25, 0.5, 1.0)):
            truth = still * (1 + rise * np.tensordot(shape, cells, 1))
            seen, row = camera(truth, args.seed), [f"{rise:.0%}"]
            for result in (seen, *both(kreg.denoise, seen)):
                trace = np.tensordot(result, cells, ((1, 2), (1, 2)))
                trace /= np.tensordot(still, cells, ((1, 2), (1, 2)))
                peak = np.mean(trace[since == 0]) - np.mean(trace[since < 0])
                row += [100 * peak / rise, 100 * np.sqrt(np.mean((trace - 1 - rise * shape) ** 2))]
            yield [row[0], *map(float, row[1:])]

    header = [
        "rise",
        *(f"{k}: {v}" for k in ("raw", "alone", "together") for v in ("peak, %", "error")),
    ]
    common.table("Transients in cells of 12 px, which decay over 3 frames", header, traces())

    def correlations() -> Iterator[list]:
        seen = camera(still, args.seed)
        for name, result in zip(
            ("raw", "alone", "together"), (seen, *both(kreg.denoise, seen)), strict=True
        ):
            error = result - still
            shared = [
                np.mean(error[lag:] * error[:-lag]) / np.mean(error**2)
                for lag in common.few((1, 8, 20))
            ]
            yield [name, float(error.std()), float(result.std(axis=0).mean()), *map(float, shared)]

    header = ["series", "error", "scatter in time", "correlation, 1 frame apart", "8", "20"]
    common.table("Errors in a still series, in photons", header, correlations())


def spectra(args: argparse.Namespace) -> None:
    maps = np.concatenate([filmed(one, lambda t: GRID)[:1] for one in specimens(args)])
    maps = np.resize(maps, (3, SIDE, SIDE))

    def principal(cube: np.ndarray) -> np.ndarray:
        mean = cube.mean(axis=(1, 2), keepdims=True)
        scaled = ((cube - mean) / np.sqrt(mean + 1)).reshape(len(cube), -1)
        u, s, v = np.linalg.svd(scaled, full_matrices=False)
        kept = ((u[:, :3] * s[:3]) @ v[:3]).reshape(cube.shape) * np.sqrt(mean + 1) + mean
        return kept

    def rows() -> Iterator[list]:
        for bands, brightest in common.few(((12, 12), (48, 12), (48, 500), (200, 3))):
            offsets = np.linspace(0, 48, bands) - np.array([[12], [22], [34]])
            truth = brightest * (0.04 + np.tensordot(np.exp(-(offsets.T**2) / 72), maps, 1))
            cube = camera(truth, args.seed)
            peers = (
                ndimage.gaussian_filter(principal(cube), (0, s, s)) for s in (0, 0.5, 0.8, 1.2)
            )
            lost = np.random.default_rng(args.seed).random((bands, 1, SIDE)) < 0.2
            lost = np.broadcast_to(lost, cube.shape)
            results = (kreg.denoise(cube, channel_axis=axis).image for axis in (None, 0))
            fills = (kreg.inpaint(cube, lost, channel_axis=axis).image for axis in (None, 0))
            yield [
                bands, brightest, max(decibels(peer, truth) for peer in peers),
                *(decibels(one, truth) for one in results),
                *(decibels(one, truth, lost) for one in fills),
            ]  # fmt: skip

    header = ["bands", "photons", "3 components and the best blur", "band by band", "together"]
    common.table("Three dyes, dB", [*header, "dead columns: band by band", "together"], rows())


def speed(args: argparse.Namespace) -> None:
    side = common.sized(512, 32)
    specimen = np.tile(specimens(args)[0], (2, 2))
    movie = np.stack([specimen[t : t + side, t : t + side] for t in range(FRAMES)])
    seen = camera(3 + 30 * movie, args.seed)
    soft = camera(3 + 30 * ndimage.gaussian_filter(movie, (0, 1.3, 1.3)), args.seed)
    clear = np.random.default_rng(0).random((side, side)) > common.sized(1e-4, 1e-3)
    dust = ndimage.distance_transform_edt(clear) < 9
    tasks = {
        "denoise": (kreg.denoise, seen),
        "deblur": (kreg.deblur, soft, 1.3),
        "superresolve": (kreg.superresolve, soft[:, ::2, ::2], 2),
        "inpaint": (kreg.inpaint, seen, dust),
    }

    def rows() -> Iterator[list]:
        for name in args.cases:
            task, image, *more = tasks[name]
            task(image[:3], *more, time_axis=0)
            seconds = []
            for axis in (None, 0):
                started = time.perf_counter()
                task(image, *more, time_axis=axis)
                seconds.append(time.perf_counter() - started)
            yield [name, *seconds, seconds[1] / seconds[0]]

    common.table("16 frames of 512², seconds", ["task", "alone", "together", "ratio"], rows())


if __name__ == "__main__":
    parts = {"denoising": denoising, "tasks": other_tasks, "events": events, "movies": real_movies}
    common.run_parts(__doc__, parts | {"spectra": spectra, "speed": speed}, TASKS)
