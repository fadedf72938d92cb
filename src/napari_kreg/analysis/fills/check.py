"""Estimate a fill's error where there is no ground truth, by hiding pixels that are known."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_kreg.analysis.classical.baselines import fill_biharmonic
from napari_kreg.analysis.fills.holes import Cell, Surroundings, depth
from napari_kreg.analysis.fills.scatter import Calibration, scatters
from napari_kreg.analysis.fills.trials import Trial, Trials, checked_keywords, in_channel
from napari_kreg.analysis.filters import fill_nearest
from napari_kreg.analysis.layout import as_floats
from napari_kreg.image import arrays
from napari_kreg.image.windows import shape_of
from napari_kreg.options import entry
from napari_kreg.resolve.measuring import read_job
from napari_kreg.runtime.progress import Callback, report, step

_STAGE = "Filling hidden pixels"
_FEWEST_ROUNDS = 3
_MOST_PIXELS = 2**21  # in the windows of all rounds, unless the fewest rounds need more
_MOST_ROUNDS = 12
_ENOUGH_HIDDEN = 20_000
_FAIR_DEPTHS = (0.7, 1.2)  # of the copies, relative to the real holes


@dataclass(frozen=True)
class FillCheck:
    """Estimated root-mean-square errors of filling the mask, in the image's units."""

    rmse: float
    biharmonic_rmse: float
    nearest_rmse: float
    pixels: int
    """How many known values were hidden and filled."""
    reliable: bool
    """False if there was no room for a true copy of the mask, which makes the errors rough."""
    _calibrations: tuple[Calibration, ...] = field(repr=False, compare=False)
    seen: float | None = None
    """With `time_axis`, the share of the missing values that other frames saw."""

    def summary(self) -> str:
        first = f"Expected error of the fill: {_figure(self.rmse)} (RMS, in the image's units).\n"
        if self.seen is not None:
            first += f"Other frames saw {self.seen:.0%} of the missing pixels.\n"
        if not self.pixels:
            return first + "Estimated by predicting the frames beside the lost ones."
        caution = "\nThe mask leaves no room for a true copy, so these figures are only rough."
        return (
            f"{first}Biharmonic filling: {_figure(self.biharmonic_rmse)}. "
            f"Nearest value: {_figure(self.nearest_rmse)}.\n"
            f"Estimated by hiding {self.pixels:,} known pixels near the mask."
        ) + ("" if self.reliable else caution)


@entry
def check_fill(
    image: Any, mask: Any = None, *, seed: int = 0, progress: Callback = None, **options: Any
) -> FillCheck:
    """Estimate the error of ``inpaint(image, mask, **options)`` from the image alone.

    Copies of the mask are laid beside it, the known pixels under them are hidden and filled, and
    the fill is compared with their values. The errors are then scaled by how much harder or
    easier the real holes look than the copies. They include the noise of the hidden pixels, which
    no fill can predict. Of a large image, only a sample of windows is filled. With `time_axis`,
    other frames are judged by how well they predict the known pixels around each hole.

    Parameters
    ----------
    seed
        Chooses where the copies lie.
    $options
    **options
        Keywords of `inpaint`.

    Returns
    -------
    FillCheck
        Our expected error, and those of two simpler fills.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> image[30:33] = np.nan
    >>> 4 < check_fill(image, quality="fast").rmse < 7
    True
    """
    trials = Trials(read_job("inpaint", image, mask, **checked_keywords(options)))
    cells, channels = list(trials.holes.cells()), trials.holes.layout.channels
    if not cells:
        raise ValueError("The mask is empty: mark the pixels to fill before checking the fill.")
    rng = np.random.default_rng(seed)
    plan = _plan_rounds(cells, channels, rng)
    # Every round stands for the same number of missing pixels.
    rounds, tried, real, rivals, depths, shares_seen, of_lost = plan.total(), [], [], [], [], [], []
    for window, repeats, found in _tried(trials, cells, plan, rng):
        seen = trials.sightings.within(window.index)
        if seen:
            shares_seen += [np.isfinite(seen.error[window.own]).mean()] * repeats
            if window.missing.all():
                variances = seen.beside(np.inf)
                of_lost += [variances[np.isfinite(variances)].sum() / variances.size] * repeats
        if not found:
            continue
        tried += found
        rivals += [_rivals(trials, window, trial) for trial in found]
        depths += [_relative_depth(window, trial, trials.holes.spacing) for trial in found]
        own = window.own & np.any(~window.missing, (*range(1, window.own.ndim),), keepdims=True)
        for c, scatter in scatters(window.values, window.missing, own, rng.spawn(1)[0]).items():
            share = repeats * own[c].sum() / own.sum()
            real.append((c, share, scatter, seen and seen.at(c).at(own[c])))
    if not tried and not of_lost:
        raise ValueError("There are too few known pixels near the mask to hide some of them.")

    calibrations = tuple(Calibration.fit(in_channel(c, tried)) for c in range(channels))
    squares, shares = [], []
    for channel, share, scatter, seen in real:
        if not (rows := [row for row, trial in enumerate(tried) if trial.channel == channel]):
            continue
        variance = calibrations[channel].variance
        errors = np.concatenate([np.c_[tried[row].errors[:, 0], rivals[row]] for row in rows])
        on_hidden = np.concatenate([variance(tried[row].scatter) for row in rows]).mean()
        harder = variance(scatter) / on_hidden if on_hidden else np.ones(len(scatter.mean))
        own_fill, *simple = np.mean(errors**2, axis=0)[:, None] * harder
        squares.append(np.mean([seen.beside(own_fill) if seen else own_fill, *simple], axis=1))
        shares.append(share)
    ours, *others = np.average(squares, axis=0, weights=shares) if squares else (0, np.nan, np.nan)
    ours = (ours * (rounds - len(of_lost)) + sum(of_lost)) / rounds
    rmse, biharmonic, nearest = np.sqrt([ours, *others]).tolist()
    reliable = not depths or bool(_FAIR_DEPTHS[0] <= np.mean(depths) <= _FAIR_DEPTHS[1])
    pixels = sum(len(trial.errors) for trial in tried)
    share_seen = float(np.mean(shares_seen)) if shares_seen else None
    return FillCheck(rmse, biharmonic, nearest, pixels, reliable, calibrations, share_seen)


@entry
def uncertainty(
    image: Any,
    mask: Any,
    filled: Any,
    *,
    check: FillCheck | None = None,
    seed: int = 0,
    progress: Callback = None,
    **options: Any,
) -> np.ndarray:
    """The standard deviation of the error at each pixel of `filled`, in the image's units.

    It is the spread of the simulations behind `draws`, scaled by the fill's errors on hidden
    pixels. With `time_axis`, it is little more than the noise where other frames saw the pixel,
    and as large as without where the fill is a guess.

    Parameters
    ----------
    filled
        ``inpaint(image, mask, **options).image``.
    check
        The result of `check_fill`, which saves hiding pixels again.
    seed
        As for `check_fill`.
    $options
    **options
        Keywords of `inpaint`.

    Returns
    -------
    ndarray of float32
        0 at known pixels, and NaN in a channel that has no pixels to check on.

    Examples
    --------
    >>> import napari_kreg as kreg
    >>> image = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> image[30:33] = np.nan
    >>> filled = kreg.inpaint(image, quality="fast").image
    >>> deviation = uncertainty(image, None, filled, quality="fast")
    >>> bool(4 < deviation[31].mean() < 7), float(deviation[0, 0])
    (True, 0.0)
    """
    trials = Trials(read_job("inpaint", image, mask, **checked_keywords(options)))
    scene, holes, filled = trials.scene, trials.holes, arrays.computable("filled", filled)
    layout, filled = holes.layout, filled[None] if scene.padded else filled
    if tuple(filled.shape) != layout.shape:
        raise ValueError(f"filled has shape {filled.shape}, but the image has {layout.shape}.")
    deviation = np.zeros(layout.shape, np.float32)
    cells, rng = list(holes.cells()), np.random.default_rng(seed)
    if not cells:
        return scene.unpadded(deviation)
    if check is None:
        with step(0, 2):
            plan = _plan_rounds(cells, layout.channels, rng, most=2 * len(cells))
            tried = [trial for *_, found in _tried(trials, cells, plan, rng) for trial in found]
        calibrations = tuple(Calibration.fit(in_channel(c, tried)) for c in range(layout.channels))
    elif len(calibrations := check._calibrations) != layout.channels:
        raise ValueError("check was made on an image with another number of channels.")
    for done, cell in enumerate(cells):
        report(0.5 + done / len(cells) / 2, "Estimating the uncertainty")
        window, rng = holes.window(cell), np.random.default_rng([seed, done])
        seen = trials.sightings.within(window.index)
        guess = as_floats(layout.frame(filled, window.index))
        values = np.where(window.missing, guess, window.values)
        for channel, scatter in scatters(values, window.missing, window.own, rng).items():
            variance, own = calibrations[channel].variance(scatter), window.own[channel]
            if seen:
                variance = seen.at(channel).at(own).beside(variance)
            elif window.missing[channel].all():
                variance *= np.nan
            layout.frame(deviation, window.index)[channel][own] = np.sqrt(variance)
    return scene.unpadded(deviation)


def _plan_rounds(
    cells: list[Cell], channels: int, rng: np.random.Generator, most: int = _MOST_ROUNDS
) -> Counter[int]:
    """How many rounds each cell gets: in proportion to its missing pixels, evenly spread."""
    counts = np.array([cell.count for cell in cells])
    sizes = [channels * np.prod(np.add(shape_of(cell.box), 32)) for cell in cells]
    wanted = max(len(cells), _ENOUGH_HIDDEN / counts.mean())
    affordable = _MOST_PIXELS / np.average(sizes, weights=counts)
    rounds = min(int(np.clip(min(wanted, affordable), _FEWEST_ROUNDS, _MOST_ROUNDS)), most)
    marks = (np.arange(rounds) + rng.random()) / rounds * counts.sum()
    return Counter(np.searchsorted(np.cumsum(counts), marks, side="right").tolist())


def _tried(
    trials: Trials, cells: list[Cell], plan: Counter[int], rng: np.random.Generator
) -> Iterator[tuple[Surroundings, int, list[Trial]]]:
    """Each planned window, with its number of rounds and their trials."""
    done = 0
    for number, repeats in plan.items():
        window, found = trials.holes.window(cells[number]), []
        used = np.zeros_like(window.missing)
        for _ in range(repeats):
            with step(done, plan.total(), _STAGE):
                found += trials.run(window, used, rng)
            done += 1
        yield window, repeats, found


def _rivals(trials: Trials, window: Surroundings, trial: Trial) -> np.ndarray:
    """The errors of a biharmonic fill and of the nearest value, as two columns."""
    truth, unknown = window.values[trial.channel], window.missing[trial.channel] | trial.hidden
    fills = fill_biharmonic(truth, unknown, wanted=trial.hidden), fill_nearest(truth, unknown)
    return trials.errors(truth[trial.hidden], *(fill[trial.hidden] for fill in fills))


def _relative_depth(window: Surroundings, trial: Trial, spacing: tuple[float, ...]) -> float:
    """How far the hidden pixels lie from known ones, over how far the missing ones do."""
    missing, own = window.missing[trial.channel], window.own[trial.channel]
    with_copies, alone = depth(np.stack([missing | trial.hidden, missing]), spacing)
    return float(with_copies[trial.hidden].mean() / alone[own].mean()) if own.any() else 1.0


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
