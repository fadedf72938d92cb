"""Estimate a fill's error where there is no ground truth, by hiding pixels that are known."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_kreg.analysis.classical.baselines import fill_biharmonic
from napari_kreg.analysis.fills.error_model import ErrorModel, error_terms, mean_depth
from napari_kreg.analysis.fills.hiding import choose_hidden
from napari_kreg.analysis.fills.holes import Cell, Holes, Surroundings
from napari_kreg.analysis.fills.sightings import Seen, Sightings
from napari_kreg.analysis.filters import fill_nearest
from napari_kreg.analysis.layout import as_floats
from napari_kreg.image import arrays
from napari_kreg.image.windows import shape_of
from napari_kreg.options import TASKS, entry
from napari_kreg.resolve import Scene
from napari_kreg.resolve.companions import spread
from napari_kreg.resolve.measuring import read_job
from napari_kreg.runtime.dtypes import cast
from napari_kreg.runtime.progress import Callback, report, step
from napari_kreg.solving.tiles import solve

_STAGE = "Filling hidden pixels"
_FEWEST_ROUNDS = 3
_MOST_PIXELS = 2**21  # in the windows of all rounds, unless the fewest rounds need more
_MOST_ROUNDS = 12
_ENOUGH_HIDDEN = 20_000
_EASIEST = 0.5  # a hole can look easy only because its fill is smooth, so trust that just so far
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
    _models: tuple[ErrorModel | None, ...] = field(repr=False, compare=False)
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
    scene, guide, sightings = _read(image, mask, options)
    holes, options = Holes(scene), options | {"guide": guide, "time_axis": None}
    cells = list(holes.cells())
    if not cells:
        raise ValueError("The mask is empty: mark the pixels to fill before checking the fill.")
    rng = np.random.default_rng(seed)
    plan = _plan_rounds(cells, holes.layout.channels, rng)
    rounds = sum(plan.values())
    trials: list[list[_Trial]] = [[] for _ in range(holes.layout.channels)]
    done, shares_seen, of_lost = 0, [], []
    for number, repeats in plan.items():
        window = holes.window(cells[number])
        used = np.zeros_like(window.missing)
        seen = sightings.within(window.index) if sightings else None
        if seen:
            shares_seen += [np.isfinite(seen.error[window.own]).mean()] * repeats
            if window.missing.all():
                variances = seen.beside(np.inf)
                of_lost += [variances[np.isfinite(variances)].sum() / variances.size] * repeats
                done += repeats
                continue
        for _ in range(repeats):
            with step(done, rounds, _STAGE):
                hidden = choose_hidden(window, used, rng)
                used |= hidden
                channels = np.flatnonzero(hidden.reshape(len(hidden), -1).any(axis=1)).tolist()
                if channels:
                    filled = _fill(holes, window, hidden, options)
                for channel in channels:
                    trial = _score(holes, window, channel, hidden, filled)
                    own = seen.at(channel).at(window.own[channel]) if seen else None
                    trials[channel].append(replace(trial, seen=own))
            done += 1
    if not any(trials) and not of_lost:
        raise ValueError("There are too few known pixels near the mask to hide some of them.")
    nothing = FillCheck(0.0, np.nan, np.nan, 0, True, (None,) * len(trials))
    check = _conclude(trials) if any(trials) else nothing
    if sightings is None:
        return check
    variance = (check.rmse**2 * (rounds - len(of_lost)) + sum(of_lost)) / rounds
    return replace(check, rmse=float(np.sqrt(variance)), seen=float(np.mean(shares_seen)))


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

    The deviation grows with the local variation of the fill and the distance to known pixels, by
    amounts that `check_fill` measures on this image. With `time_axis`, it is little more than the
    noise where other frames saw the pixel, and as large as without where the fill is a guess.

    Parameters
    ----------
    filled
        ``inpaint(image, mask, **options).image``.
    check
        The result of `check_fill`, to save running it again.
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
    scene, _, sightings = _read(image, mask, options)
    holes, filled = Holes(scene), arrays.computable("filled", filled)
    layout, filled = holes.layout, filled[None] if scene.padded else filled
    if tuple(filled.shape) != layout.shape:
        raise ValueError(f"filled has shape {filled.shape}, but the image has {layout.shape}.")
    deviation = np.zeros(layout.shape, np.float32)
    cells = list(holes.cells())
    if not cells:
        return scene.unpadded(deviation)
    if check is None:
        with step(0, 2):
            check = check_fill(image, mask, seed=seed, **options)
    if len(check._models) != layout.channels:
        raise ValueError("check was made on an image with another number of channels.")
    for done, cell in enumerate(cells):
        window = holes.window(cell)
        values = as_floats(layout.frame(filled, window.index))
        seen = sightings.within(window.index) if sightings else None
        for channel, out in enumerate(layout.frame(deviation, window.index)):
            report(0.5 + done / len(cells) / 2, "Estimating the uncertainty")
            model, own = check._models[channel], window.own[channel]
            variance: Any = np.nan
            if model is not None and own.any() and not (seen and window.missing[channel].all()):
                terms = error_terms(values[channel], window.missing[channel], own, holes.spacing)
                variance = model.variance(terms)
            if seen:  # with nothing known around it, a guess is as good as any pixel
                guessed = np.where(np.isnan(variance), 2 * values[channel].var(), variance)
                variance = seen.at(channel).at(own).beside(guessed)
            out[own] = np.sqrt(variance)
    return scene.unpadded(deviation)


def _read(image: Any, mask: Any, options: dict[str, Any]) -> tuple[Scene, Any, Sightings | None]:
    """The scene, any guide at its shape, and what other frames saw."""
    if unknown := options.keys() - TASKS["inpaint"].keywords:
        raise TypeError(f"{min(unknown)} is no keyword of inpaint: check its spelling.")
    own = {name: value for name, value in options.items() if name != "progress"}
    job = read_job("inpaint", image, mask, **own)
    scene, guide = job.scene.in_planes(), job.guide
    whole = guide and spread(guide, job.scene.axes.shape).reshape(scene.axes.shape)
    is_series = job.time_axis is not None and job.scene.axes.shape[job.time_axis] > 1
    return scene, whole, Sightings(job) if is_series else None


@dataclass(frozen=True)
class _Trial:
    """One round in one channel."""

    errors: np.ndarray
    """A row per hidden pixel: ours, biharmonic's and the nearest value's."""
    hidden_terms: np.ndarray
    missing_terms: np.ndarray
    share: float
    """The share of the window's missing values that lie in this channel."""
    seen: Seen | None = None


def _plan_rounds(cells: list[Cell], channels: int, rng: np.random.Generator) -> Counter[int]:
    """How many rounds each cell gets: in proportion to its missing pixels, evenly spread."""
    counts = np.array([cell.count for cell in cells])
    sizes = [channels * np.prod(np.add(shape_of(cell.box), 32)) for cell in cells]
    wanted = max(len(cells), _ENOUGH_HIDDEN / counts.mean())
    affordable = _MOST_PIXELS / np.average(sizes, weights=counts)
    rounds = int(np.clip(min(wanted, affordable), _FEWEST_ROUNDS, _MOST_ROUNDS))
    marks = (np.arange(rounds) + rng.random()) / rounds * counts.sum()
    return Counter(np.searchsorted(np.cumsum(counts), marks, side="right").tolist())


def _fill(
    holes: Holes, window: Surroundings, hidden: np.ndarray, options: dict[str, Any]
) -> np.ndarray:
    layout = holes.layout
    changes: dict[str, Any] = {"channel_axis": 0, "spatial_axes": tuple(range(1, hidden.ndim))}
    changes["spacing"] = holes.spacing
    if options["guide"] is not None:
        changes["guide"] = np.array(layout.frame(options["guide"], window.index))
    job = read_job("inpaint", window.values, window.missing | hidden, **(options | changes))
    return solve(job).image


def _score(
    holes: Holes, window: Surroundings, channel: int, hidden: np.ndarray, filled: np.ndarray
) -> _Trial:
    truth, missing, own = window.values[channel], window.missing[channel], window.own[channel]
    hidden, spacing = hidden[channel], holes.spacing
    unknown = missing | hidden
    fills = (
        filled[channel],
        fill_biharmonic(truth, unknown, wanted=hidden),
        fill_nearest(truth, unknown),
    )
    rounded = [cast(fill, holes.image.dtype).astype(np.float64) for fill in fills]
    return _Trial(
        errors=np.stack([fill[hidden] - truth[hidden] for fill in rounded], axis=1),
        hidden_terms=error_terms(rounded[0], unknown, hidden, spacing),
        missing_terms=error_terms(rounded[0], missing, own, spacing),
        share=own.sum() / window.own.sum(),
    )


def _conclude(channels: list[list[_Trial]]) -> FillCheck:
    models: list[ErrorModel | None] = []
    squares, shares, pixels = [], [], 0
    for trials in channels:
        if not trials:
            models.append(None)
            continue
        errors = np.concatenate([trial.errors for trial in trials])
        terms = np.concatenate([trial.hidden_terms for trial in trials])
        fits = [ErrorModel.fit(terms, column) for column in errors.T]
        models.append(fits[0])
        ratios = [_hardness(fit, terms, trials) for fit in fits]
        ratios[0] *= _left_by_other_frames(fits[0], trials)
        squares.append((errors**2).mean(axis=0) * ratios)
        shares.append(sum(trial.share for trial in trials))
        pixels += len(errors)
    depths = [
        mean_depth(trial.hidden_terms) / mean_depth(trial.missing_terms)
        for trials in channels
        for trial in trials
    ]
    reliable = bool(_FAIR_DEPTHS[0] <= np.mean(depths) <= _FAIR_DEPTHS[1])
    ours, biharmonic, nearest = np.sqrt(np.average(squares, axis=0, weights=shares)).tolist()
    return FillCheck(ours, biharmonic, nearest, pixels, reliable, tuple(models))


def _hardness(model: ErrorModel, hidden_terms: np.ndarray, trials: list[_Trial]) -> float:
    """The variance that the model expects in the real holes, relative to that in the copies."""
    # Every round stands for the same number of missing pixels.
    on_missing = np.mean([model.variance(trial.missing_terms).mean() for trial in trials])
    on_hidden = model.variance(hidden_terms).mean()
    return max(float(on_missing / on_hidden), _EASIEST) if on_hidden else 1.0


def _left_by_other_frames(model: ErrorModel, trials: list[_Trial]) -> float:
    """The share of the variance in the real holes that remains."""
    alone = together = 0.0
    for trial in trials:
        if trial.seen is not None and len(trial.missing_terms):
            guessed = model.variance(trial.missing_terms)
            alone, together = alone + guessed.mean(), together + trial.seen.beside(guessed).mean()
    return together / alone if alone else 1.0


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
