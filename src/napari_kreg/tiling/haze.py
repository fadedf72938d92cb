"""Finding the out-of-focus light, or haze, of whole stacks, before they are cut into tiles."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_kreg.image.windows import Window, tiles
from napari_kreg.instrument import coarse
from napari_kreg.instrument.cone import cut_to_fit
from napari_kreg.instrument.haze import Haze, Hazes
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.survey import Survey
from napari_kreg.method.plan import Plan
from napari_kreg.runtime import progress
from napari_kreg.runtime.lattice import Triple
from napari_kreg.tiling.axes import Axes, Index

_STAGE = "Finding the haze"
_ITERATIONS = {"fast": 60, "balanced": 100, "best": 140}
_BYTES_PER_BIN = 70  # of the coarse canvas, measured with tracemalloc
_MOST_BINS = 12e6  # whatever the memory: the result does not depend on that if there is enough
_BYTES_PER_READ_VALUE = 40
_WORTH_A_WARNING = 0.75  # of the opening that the PSF has
_NARROW_HAZE = (
    "The haze{} widens only {:.0%} as fast as the PSF's, which was stretched along z to match. "
    "That is common at the highest apertures; otherwise check the aperture, the immersion and the "
    "z step."
)


def with_psfs_cut(plan: Plan, size: Triple) -> Plan:
    """With PSFs that are cut to fit stacks of this size."""
    if not plan.choices.deconvolving_a_volume or any(plan.periodic):
        return plan
    most, psfs = min(plan.memory / _BYTES_PER_BIN, _MOST_BINS), plan.instrument.psfs
    cut = {psf: cut_to_fit(psf, size, most) for psf in dict.fromkeys(psfs)}
    return replace(plan, instrument=replace(plan.instrument, psfs=tuple(cut[psf] for psf in psfs)))


class HazeFinder:
    """For the stacks of one run. `read` gives a window of one, best `depth` planes at a time.

    The cones are measured on the first stack alone, so that a series is treated alike throughout.
    """

    def __init__(
        self, plan: Plan, axes: Axes, read: Callable[[Index, Window], Plane], depth: int = 1
    ) -> None:
        self._plan, self._axes, self._read, self._depth = plan, axes, read, depth
        self._cones = [psf.cone for psf in plan.instrument.psfs]
        self._first: Index = (0,) * len(axes.looped)
        self._first_bins: list[coarse.Bins | None] | None = None
        self._last: tuple[Index, Hazes] | None = None  # a lazy result asks again for each slice
        self.share_of_work = 0.25 * any(self._cones)

    def hazes(self, index: Index, survey: Survey | None) -> Hazes:
        if not any(self._cones):
            return Hazes()
        if self._last is None or self._last[0] != index:
            with progress.part(0.0, 0.3, _STAGE):
                self.measure_cones(survey)
                stacks = (self._first_bins if index == self._first else None) or self._bins(index)
                self._first_bins = []  # they take memory, and are seldom needed again
            found: list[Haze | None] = []
            iterations = _ITERATIONS[self._plan.choices.quality]
            for channel, (bins, cone) in enumerate(zip(stacks, self._cones, strict=True)):
                with progress.part(0.3, 1.0, _STAGE), progress.step(channel, len(stacks)):
                    lit = None if bins is None else _lit(bins, survey, channel)
                    found.append(Haze.of(*lit, cone, iterations) if lit and cone else None)
            self._last = index, Hazes(tuple(found))
        return self._last[1]

    def measure_cones(self, survey: Survey | None) -> None:
        """Once, with the first stack's survey."""
        if self._first_bins is not None:
            return
        stacks, cones = self._bins(self._first), list(self._cones)
        for channel, (bins, cone) in enumerate(zip(stacks, self._cones, strict=True)):
            if bins and cone:
                with progress.part(0.0, 0.0):
                    opening = coarse.fitting_opening(_lit(bins, survey, channel)[0], cone)
                cones[channel] = cone.narrowed(opening)
                if opening < _WORTH_A_WARNING:
                    where = f" in channel {channel + 1}" * (len(cones) > 1)
                    warnings.warn(_NARROW_HAZE.format(where, opening), stacklevel=1)
        self._cones, self._first_bins = cones, stacks

    def _bins(self, index: Index) -> list[coarse.Bins | None]:
        """Of each channel that has a cone, and any known pixel."""
        (depth, height, width), cones = self._axes.size, self._cones
        sizes = {channel: cone.bin for channel, cone in enumerate(cones) if cone}
        totals = {
            channel: np.zeros((2, depth, -(-height // size), -(-width // size)))
            for channel, size in sizes.items()
        }
        values = min(self._plan.memory // _BYTES_PER_READ_VALUE, 1 << 23)
        rows = max(values // (self._depth * width * len(cones)), 1)
        for window in tiles(self._axes.size, (self._depth, rows, width)):
            planes, y, last = window[0], window[1].start, window[1].stop
            block = self._read(index, window)
            known = ~block.missing()
            for channel, size in sizes.items():
                light = np.where(known[channel], np.ma.getdata(block.image[channel]), 0)
                starts = np.maximum(np.arange(y // size * size, last, size) - y, 0)
                for total, part in zip(totals[channel], (light, known[channel]), strict=True):
                    sums = np.add.reduceat(part, starts, axis=1, dtype=float)
                    sums = np.add.reduceat(sums, np.arange(0, width, size), axis=2)
                    total[planes, y // size : y // size + len(starts)] += sums
            progress.report()
        stacks: list[coarse.Bins | None] = [None] * len(cones)
        for channel, (sums, counts) in totals.items():
            if counts.any():
                means, shares = sums / np.maximum(counts, 1), counts / sizes[channel] ** 2
                stacks[channel] = coarse.Bins(means.astype(np.float32), shares.astype(np.float32))
        return stacks


def _lit(bins: coarse.Bins, survey: Survey | None, channel: int) -> tuple[coarse.Bins, float]:
    """The bins above darkness, and its level. If the noise does not tell, that is zero."""
    dark = None if survey is None else survey.in_user_units()[channel].dark
    if dark is None:
        dark = min(0.0, float(np.quantile(bins.light[bins.known > 0], 0.01)))
    return bins._replace(light=bins.light - np.float32(dark)), dark
