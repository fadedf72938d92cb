"""Restoring a frame with the help of its neighbours in time.

They are brought into register with it and averaged, and the mean is restored like any image with
less noise. Wherever the frame shows what the mean lacks, it is restored alone. Averaging only what
agrees within the noise follows Hasinoff et al., "Burst photography for high dynamic range and
low-light imaging on mobile cameras" (2016).
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from napari_kreg.method.grids import interpolated, repeated, smoothed
from napari_kreg.method.plan import Plan
from napari_kreg.method.series import filling
from napari_kreg.method.series.finer import aliasing, on_a_finer_grid
from napari_kreg.method.series.frame import Frame
from napari_kreg.method.series.merging import merged
from napari_kreg.method.series.window import REACH, Series, frames_around
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array, Mask
from napari_kreg.runtime.lattice import triple

__all__ = ["REACH", "Restore", "Series", "frames_around", "restore_frame"]


class Restore(Protocol):
    """Gives one image's result and guide. `noise` is its variance, as a share of a frame's."""

    def __call__(self, values: Array, missing: Mask, plan: Plan, noise: float = 1.0) -> Array: ...


_LESSER = {"fast": "fast", "balanced": "fast", "best": "balanced"}
_NO_HELP = 0.6  # of the noise's variance; if the mean has more, the frame is restored alone
_MOSTLY_TOGETHER = 0.6
_SURE = 0.9  # with this share of a fill, what other frames saw counts as known


def restore_frame(series: Series, index: int, plan: Plan, restore: Restore) -> Array | None:
    """The result and its guide. None if the frame is lost, and so are all those near it."""
    if plan.choices.goal == "fill":
        return _filled(series, index, plan, restore)
    frame = series.frame(index)
    if frame is None:
        if not (kept := list(series.kept_around(index))):
            return None
        frame = series.frame_of(*series.between(index, kept, "smooth"))
    return _combined(series, index, frame, plan, restore)


def _combined(series: Series, index: int, frame: Frame, plan: Plan, restore: Restore) -> Array:
    enlarging, near = max(plan.factor) > 1, tuple(1 / step for step in series.spacing)
    with progress.part(0.0, 0.2):
        neighbours = list(series.neighbours(index, frame))
        merge = merged(frame, neighbours, series.variance, aliasing(frame) if enlarging else 0.0)
    importance, noise = _importance(frame), merge.noise.clip(max=1)
    level = float(np.exp(np.average(np.log(noise), weights=importance)))
    if level > _NO_HELP and not (frame.missing & np.isfinite(merge.noise)).any():
        with progress.part(0.2, 1.0):
            return restore(frame.values, frame.missing, plan)

    share = np.where(frame.missing, 1, merge.agreement)
    if plan.instrument.psfs:  # where few frames agree, their noise would be sharpened
        share *= np.clip(1.5 - 2 * smoothed(noise, near) + level, 0, 1)
    if enlarging:
        fine, level, share = on_a_finer_grid(
            series, frame, neighbours, merge, plan.factor, level, share
        )
    with progress.part(0.2, 0.4):
        # Little of it is used as a rule, and then a quick one will do.
        is_minor = np.average(share, weights=importance) > _MOSTLY_TOGETHER
        quality = _LESSER[plan.choices.quality] if is_minor else plan.choices.quality
        choices = replace(plan.choices, quality=quality)
        alone = restore(frame.values, frame.missing, replace(plan, choices=choices))
    with progress.part(0.4, 1.0):
        if enlarging:
            together = restore(fine, np.zeros(fine.shape, bool), _on_the_fine_grid(plan), level)
            share = np.clip(interpolated(share, plan.factor, fine.shape), 0, 1)
        else:
            smooth = smoothed(merge.mean, near) if plan.instrument.psfs else alone[0]
            smooth = np.where(frame.missing, (smooth + merge.mean) / 2, smooth)
            # Its noise must be even, so where fewer frames agree, less of the mean is taken.
            evened = smooth + np.sqrt(np.minimum(level / noise, 1)) * (merge.mean - smooth)
            together = restore(evened, np.isinf(merge.noise), plan, level)
    return np.asarray(alone + share * (together - alone))


def _filled(series: Series, index: int, plan: Plan, restore: Restore) -> Array | None:
    with progress.part(0.0, 0.5):
        seen, frame = filling.sighting(series, index), series.frame(index)
    if seen is None:
        return None
    with progress.part(0.5, 1.0):
        if frame is None:
            return restore(seen.values, np.isinf(seen.variance), plan)
        unsure = frame.missing & (seen.share < _SURE)
        # Nothing is guessed in a channel of which the frame has nothing.
        unsure &= np.isinf(seen.variance) | ~frame.missing.all(axis=(1, 2, 3), keepdims=True)
        guess = restore(seen.values, unsure, plan)
    # The frame's own fill takes the place of the smooth one that stood for it.
    return np.asarray(seen.values + unsure * (1 - seen.share) * (guess - frame.values))


def _importance(frame: Frame) -> Array:
    """Weights that favour the places where there is most to be restored."""
    level = frame.levels[0]
    widths = level.grid.widths(2.0)
    detail = np.square(level.soft - smoothed(level.soft, widths)) / level.variance
    weights = np.sqrt(smoothed(detail, widths)) + np.float32(1e-6)
    return repeated(weights, level.grid.cell, frame.values.shape)


def _on_the_fine_grid(plan: Plan) -> Plan:
    period = triple(np.multiply(plan.period, plan.factor))
    return replace(plan, instrument=replace(plan.instrument, factor=(1, 1, 1)), period=period)
