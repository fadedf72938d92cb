"""Restoring a frame with the help of its neighbours in time.

They are brought into register with it and averaged, and the mean is restored like any image with
less noise. Wherever the frame shows what the mean lacks, it is restored alone. Averaging only what
agrees within the noise follows Hasinoff et al., "Burst photography for high dynamic range and
low-light imaging on mobile cameras" (2016).
"""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.plan import Plan
from napari_kreg.method.series import filling
from napari_kreg.method.series.finer import scattered
from napari_kreg.method.series.frame import Frame
from napari_kreg.method.series.grids import binned, interpolated, smoothed
from napari_kreg.method.series.merging import Merged, merged
from napari_kreg.method.series.window import REACH, Series, frames_around
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import triple

__all__ = ["REACH", "Restore", "Series", "frames_around", "restore_frame"]


class Restore(Protocol):
    """Gives one image's result and guide. `noise` is its variance, as a share of a frame's."""

    def __call__(
        self, values: Array, missing: NDArray[np.bool_], plan: Plan, noise: float = 1.0
    ) -> Array: ...


_LESSER = {"fast": "fast", "balanced": "fast", "best": "balanced"}
_NO_HELP = 0.6  # of the noise's variance; if the mean has more, the frame is restored alone
_ALIASING = 0.5  # of the finest detail's variance: by so much, shifted coarse frames differ


def restore_frame(series: Series, index: int, plan: Plan, restore: Restore) -> Array | None:
    """The result and its guide. None if the frame is lost, and so are all those near it."""
    if plan.choices.goal == "fill":
        return _filled(series, index, plan, restore)
    frame = series.frame(index)
    if frame is None:
        if (stand_in := series.stand_in(index)) is None:
            return None
        frame = series.frame_of(*stand_in)
    enlarging = max(plan.factor) > 1
    with progress.part(0.0, 0.2):
        neighbours = list(series.neighbours(index, frame))
        merge = merged(frame, neighbours, series.variance, _aliasing(frame) if enlarging else 0.0)
    level = _typical_noise(merge, frame)
    if level > _NO_HELP and not (frame.missing & np.isfinite(merge.noise)).any():
        with progress.part(0.2, 1.0):
            return restore(frame.values, frame.missing, plan)

    with progress.part(0.2, 0.4):
        lesser = replace(plan.choices, quality=_LESSER[plan.choices.quality])
        alone = restore(frame.values, frame.missing, replace(plan, choices=lesser))
    share = np.where(frame.missing, 1, merge.agreement)
    if plan.instrument.psfs:  # what is left of the noise there would be sharpened
        share = share * np.clip(
            1.5 - 2 * smoothed(merge.noise.clip(max=1), (2, 2, 2)) + level, 0, 1
        )
        smooth = smoothed(merge.mean, tuple(1 / step for step in series.spacing))
    else:
        smooth = alone[0] + np.where(frame.missing, merge.mean - alone[0], 0) / 2
    mean, noise = merge.mean, merge.noise
    if enlarging:
        mean, counts, smooth = scattered(frame, neighbours, merge, plan.factor)
        noise = np.where(counts > 0.3, 1 / np.maximum(counts, 0.3), np.inf)
        level = float(np.sum(counts > 0.3) / np.sum(counts) + 1e-6)
        share = np.clip(interpolated(share, plan.factor, mean.shape), 0, 1)
        plan = _on_the_fine_grid(plan)
    # The restoration expects even noise, so where fewer frames agree, less of the mean is taken.
    evened = smooth + np.sqrt(np.minimum(level / noise, 1)) * (mean - smooth)
    with progress.part(0.4, 1.0):
        together = restore(evened, np.isinf(noise), plan, level)
    return np.asarray(alone + share * (together - alone))


def _filled(series: Series, index: int, plan: Plan, restore: Restore) -> Array | None:
    with progress.part(0.0, 0.5):
        seen, frame = filling.sighting(series, index), series.frame(index)
    if seen is None:
        return None
    with progress.part(0.5, 1.0):
        if frame is None:
            return restore(seen.values, np.isinf(seen.variance), plan)
        unsure = frame.missing & ~filling.is_sure(seen, frame, series)
        # Nothing is guessed in a channel of which the frame has nothing.
        unsure &= np.isinf(seen.variance) | ~frame.missing.all(axis=(1, 2, 3), keepdims=True)
        guess = restore(seen.values, unsure, plan)
    if not unsure.any():
        return guess
    doubtful = seen._replace(variance=np.where(unsure, seen.variance, np.inf))
    share = filling.share_of_guess(doubtful, guess[0], series)
    return np.asarray(seen.values + share * (guess - seen.values))


def _typical_noise(merge: Merged, frame: Frame) -> float:
    """The mean's, as a share of the frame's variance, where there is most to be restored."""
    level = frame.levels[0]
    grid = level.grid
    detail = np.square(level.soft - smoothed(level.soft, grid.widths(2.0))) / level.variance
    weights = np.sqrt(smoothed(detail, grid.widths(2.0))) + np.float32(1e-6)
    return float(
        np.exp(np.average(np.log(binned(merge.noise.clip(max=1), grid.cell)), None, weights))
    )


def _aliasing(frame: Frame) -> Array:
    level = frame.levels[0]
    finest = np.square(frame.values - smoothed(frame.values, (0.7, 0.7, 0.7)))
    energy = smoothed(binned(finest, level.grid.cell), level.grid.widths(1.0))
    return _ALIASING * np.maximum(energy - level.variance * math.prod(level.grid.cell), 0)


def _on_the_fine_grid(plan: Plan) -> Plan:
    period = triple(np.multiply(plan.period, plan.factor))
    return replace(plan, instrument=replace(plan.instrument, factor=(1, 1, 1)), period=period)
