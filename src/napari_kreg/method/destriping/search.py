"""Looking for the patterns in a plane. This is quick; measuring stripes exactly is not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import Window
from napari_kreg.instrument.sheet import Sheet
from napari_kreg.method.destriping import equations, periodic, ripple
from napari_kreg.method.destriping.columns import Columns, Steps
from napari_kreg.method.destriping.gains import zero_of_gains
from napari_kreg.method.destriping.irregular import irregular_stripes
from napari_kreg.method.destriping.lean import further_lean
from napari_kreg.method.destriping.patterns import Look, Ripple
from napari_kreg.method.destriping.prior import (
    FILTERS,
    Prior,
    agree,
    in_a_part,
    measure_prior,
    robust_variance,
)
from napari_kreg.method.destriping.seams import find_seams
from napari_kreg.method.destriping.spectrum import Spectrum
from napari_kreg.method.destriping.wander import find_wander

SMALLEST = 16  # pixels along each axis
_MIDDLE = 512  # the side of the part in which directions and tones are looked for
_LEAST_SHIFT = 0.7  # pixels from one end of a stripe to the other, for it to lean
_VISIBLE = 0.08  # fainter stripes are left
_ECHO = 0.2  # of a lattice's power: so much is left of it where it is cut off at a slant
_PERIODIC = 0.75  # of a profile's power: at most so much is left beside a grating's waves
_BUNDLE = 20.0  # the shoulders of a ridge: those of stripes that fade or break off stay below
_LEAK = 0.05  # of a ridge's power: less may only have leaked into its shoulders
_WILDEST_GAINS = 0.5**2  # the variance of their logarithms


class Part(NamedTuple):
    """The stripes in some rows: either their prior or, if they wander, their levels."""

    rows: slice
    columns: Columns
    prior: Prior
    levels: np.ndarray | None
    spared: np.ndarray  # the frequencies of real waves

    @property
    def variance(self) -> float:
        return self.prior.variance if self.levels is None else float(self.levels.var())


@dataclass(frozen=True)
class Sighting:
    """`box` is where the evidence lies, with the stripes' axis first."""

    along: int
    lean: float
    box: Window
    parts: tuple[Part, ...]

    @property
    def wanders(self) -> bool:
        return any(part.levels is not None for part in self.parts)

    @property
    def is_dense(self) -> bool:
        return any(part.prior.across.any() for part in self.parts)

    @property
    def look(self) -> Look:
        columns, size = self.parts[0].columns, np.mean([p.variance for p in self.parts]) ** 0.5
        pattern = "amplifiers" if len(self.parts) > 1 else "wander" if self.wanders else "lines"
        if columns.zero is None:
            return Look(pattern, self.along, self.lean, float(size * columns.unit))
        zero = columns.middle + columns.unit * columns.zero
        return Look(pattern, self.along, self.lean, float(size), zero)


class Search:
    """In one sheet, or for what several have in common."""

    def __init__(self, sheets: Sequence[Sheet], box: Window) -> None:
        self._shape, self._box = sheets[0].shape, box
        self._sheets = [sheet.part(*box) for sheet in sheets]
        self._middle = self._sheets[0].middle(_MIDDLE)
        self.plane = Columns.of(self._sheets) if min(self._sheets[0].shape) >= SMALLEST else None

    def ripples(self) -> list[Ripple]:
        """The strongest tone, with its harmonics."""
        corner = [part.start for part in self._box]
        for family in self._tones[0] if self.plane else ():
            assert self.plane
            if found := ripple.find_ripple(self.plane, self._middle, family, corner, self._shape):
                return found
        return []

    def is_the_picture(self, ripples: Sequence[Ripple]) -> bool:
        return self.plane is not None and ripple.is_the_picture(self.plane, ripples)

    def stripes(self, axes: Sequence[int]) -> Iterator[Sighting]:
        """The clearest first."""
        for axis, lean in self._directions(axes):
            if (sighting := self._sighting(axis, lean)) is not None:
                yield sighting

    def is_a_bundle(self, look: Look) -> bool:
        """Whether these stripes may be the specimen's own fibres, which are nearly parallel."""
        if look.pattern != "lines" or look.along is None:
            return False
        raised, share = self._spectrum.shoulders(look.along, look.lean)
        return raised > _BUNDLE and share > _LEAK

    def irregular(self) -> Look | None:
        """Not where the image is periodic, which makes it rougher one way too."""
        if self.plane is None:
            return None
        found = irregular_stripes(self.plane.scaled(self._sheets[0].read(*self._middle)))
        if found is None or self._is_periodic(found[0]):
            return None
        return Look("irregular", found[0], 0.0, found[1] * self.plane.unit)

    def _is_periodic(self, axis: int) -> bool:
        steps = self._upright(axis, 0.0, self._middle).steps().pooled()
        return bool(self._spectrum.peaks() or self._spared(steps, self._tones[1])[1].size)

    @cached_property
    def _spectrum(self) -> Spectrum:
        assert self.plane
        total = count = np.float32(0)
        for sheet in self._sheets:
            values = self.plane.scaled(sheet.read(*self._middle))
            total, count = total + np.nan_to_num(values), count + ~np.isnan(values)
        return Spectrum(total / np.where(count > 0, count, np.nan))

    @cached_property
    def _tones(self) -> tuple[list, bool]:
        return ripple.lone_tones(self._spectrum)

    def _directions(self, axes: Sequence[int]) -> Iterator[tuple[int, float]]:
        if self.plane is None:
            return
        ridges = [
            (score, axis, lean) for axis in axes for score, lean in self._spectrum.ridges(axis)
        ]
        tried: list[tuple[int, float]] = []
        for _, axis, lean in sorted(ridges, reverse=True):
            lean = lean and self._refined(axis, lean)
            if (axis, lean) not in tried:
                tried.append((axis, lean))
                yield axis, lean

    def _refined(self, axis: int, lean: float) -> float:
        """On the middle, and then on ever longer parts of the lines."""
        side, length, known = _MIDDLE, self._sheets[0].shape[axis], 0
        while known < length:
            columns = self._upright(axis, lean, self._sheets[0].middle(side))
            most, known = 2.5 / (known or columns.shape[0]), columns.shape[0]
            lean += further_lean(columns.steps().pooled(), known, most)
            side *= 4
        return lean if abs(lean) * length > _LEAST_SHIFT else 0.0

    def _upright(self, axis: int, lean: float, box: Window | None = None) -> Columns:
        assert self.plane
        parts = (sheet.part(*box or sheet.whole) for sheet in self._sheets)
        return replace(self.plane, sheets=tuple(p.down(axis).upright(lean) for p in parts))

    def _sighting(self, axis: int, lean: float) -> Sighting | None:
        plain = self._upright(axis, lean)
        # On the scale of gains, a long object on a dark ground can pass for stripes along it.
        if lean and self._part(plain, slice(0, plain.shape[0]), lean) is None:
            return None
        columns = plain.with_gains(zero_of_gains(plain))
        height, box = columns.shape[0], self._box[::-1] if axis else self._box
        if not lean and (seams := find_seams(columns)):
            each = (
                self._part(columns, slice(*ends), lean) for ends in pairwise([0, *seams, height])
            )
            if parts := tuple(part for part in each if part and part.prior.across.any()):
                if 2 * sum(part.levels is not None for part in parts) <= len(parts):
                    parts = tuple(part._replace(levels=None) for part in parts)
                return Sighting(axis, lean, box, parts)
        part = self._part(columns, slice(0, height), lean)
        if part is None and lean and columns is not plain:
            part = self._part(plain, slice(0, height), lean)
        return part and Sighting(axis, lean, box, (part,))

    def _part(self, columns: Columns, rows: slice, lean: float) -> Part | None:
        columns = columns.part(rows, slice(0, columns.shape[1]))
        each = columns.steps()
        if not each.precision.any() or (len(each.means) > 1 and not _is_shared(each)):
            return None
        steps, spared = self._spared(each.pooled(), self._tones[1])
        rest = steps.means.var() / (each.pooled().means.var() + 1e-30)
        is_periodic = rest < _PERIODIC
        knots = len(equations.knots_for(columns.shape[0]))
        prior = measure_prior(*steps, knots, lone=not lean and not is_periodic)
        if columns.zero is None and not (spared.size or self._tones[1]):
            prior = in_a_part(steps.means, steps.precision, prior)
        if lean and rest < _ECHO:
            return None
        # Over the noise and the texture that a step between two pixels meets.
        fineness = 2 * steps.pooled().precision.mean() / columns.shape[0] / len(each.means) ** 0.5
        contrast = np.sqrt(prior.across.max() * fineness)
        is_wild = columns.zero is not None and prior.variance > _WILDEST_GAINS
        # A grating that is not even leaves a soft rest beside its waves.
        if contrast < _VISIBLE or is_wild or (is_periodic and prior.white < prior.across.max() / 4):
            prior = replace(prior, across=0 * prior.across)
        if not prior.across.any():
            prior = replace(prior, lone=prior.lone * (prior.lone * fineness > 0.3))
        if prior.is_empty:
            return None
        is_plain = columns.zero is None and prior.cover.all() and not lean and not is_periodic
        may_wander = is_plain and prior.across.any() and contrast > 3 * _VISIBLE
        levels = find_wander(steps, prior.white) if may_wander else None
        return Part(rows, columns, prior, levels, spared)

    @staticmethod
    def _spared(steps: Steps, in_a_lattice: bool) -> tuple[Steps, np.ndarray]:
        spared = periodic.real_waves(steps.pooled().means, in_a_lattice)
        return steps._replace(means=periodic.without_waves(steps.means, spared)), spared


def extent(sheets: Sequence[Sheet]) -> Window:
    """The box around the known pixels."""
    rows, columns = (np.zeros(n, bool) for n in sheets[0].shape)
    for sheet in sheets:
        for band in sheet.bands():
            known = ~np.isnan(sheet.rows(band))
            rows[band] |= known.any(axis=1)
            columns |= known.any(axis=0)
    down, across = (slice(int(a.argmax()), len(a) - int(a[::-1].argmax())) for a in (rows, columns))
    return down, across


def _is_shared(each: Steps) -> bool:
    """Whether half of the sheets have much the same stripes as the others."""
    first, second = (each.pooled(slice(start, None, 2)) for start in (0, 1))
    weights = np.minimum(first.precision, second.precision)
    weights = ndimage.minimum_filter1d(np.minimum(weights[2:], weights[:-2]), 3)
    for taps in FILTERS[:2]:
        a, b = (ndimage.correlate1d(half.means, taps, mode="mirror") for half in (first, second))
        pairs = (a[2:], b[:-2]), (a[2:], a[:-2]), (b[2:], b[:-2])
        across, *within = (
            robust_variance(p + q, weights) - robust_variance(p - q, weights) for p, q in pairs
        )
        if across > 0.5 * np.mean(within) and agree(*pairs[0], weights):
            return True
    return False
