"""Looking for the patterns in a plane, and measuring them one after the other."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_kreg.image.windows import Window, moved, start_of
from napari_kreg.instrument.sheet import Sheet
from napari_kreg.method.destriping import field, periodic, ripple, seams
from napari_kreg.method.destriping.patterns import Lines, Look, Pattern, Ripple, Stretch, without
from napari_kreg.method.destriping.profile import CLEAR, PARTS, Profile
from napari_kreg.method.destriping.scale import Scaled
from napari_kreg.method.destriping.spectrum import SIDE, Spectrum
from napari_kreg.method.destriping.strips import Strips
from napari_kreg.runtime import progress

SMALLEST = 16  # pixels along each axis
_FAINT = 0.08  # the least agreement of stripes that do not lean steeply
_STEEP = 0.2  # a lean
_FEW_LINES = 4
_NEAR = 0.06  # stripes whose leans differ by less are measured together

_LEAST_SHIFT = 0.7  # pixels from one end of a stripe to the other, for it to lean
_TRIALS = 21

_MOST_RIPPLES = 6
_FAINTEST = 0.05  # of the noise: what is measured as less is left


class Measured(NamedTuple):
    patterns: tuple[Pattern, ...] = ()
    remaining: Look | None = None
    shared: int = 0  # how many of the first patterns were measured from other frames too

    @property
    def doubtful(self) -> Look | None:
        """What was removed, although it looks like a specimen."""
        return next((one.look for one in self.patterns if one.look.like_specimen), None)


def measure(
    sheets: Sequence[Sheet], axes: Sequence[int], memory: float, strength: float = 1.0
) -> Measured:
    """What the sheets have in common. Stripes are measured only along these axes."""
    if (search := _Search.of(sheets, memory)) is None:
        return Measured()
    patterns, remaining = list[Pattern](), None
    middle, unit = search.plane.middle, search.plane.unit
    while len(patterns) < _MOST_RIPPLES and (ripples := search.ripples()):
        if ripple.is_the_picture(search.plane, ripples):
            return Measured(tuple(patterns), ripples[0].look)
        for wave in ripples:
            patterns.append(wave)
            search.take_out(wave)
    is_first = True
    for done, sighting in enumerate(search.sightings((0, 1) if len(sheets) == 1 else axes)):
        if sighting.along not in axes:
            remaining = remaining or (sighting.look if sighting.is_clear else None)
        elif sighting.is_clear or sighting.is_possible(strength, is_first):
            with progress.part(1 - 0.2**done, 1 - 0.2 ** (done + 1)):
                lines = sighting.measured(memory, strength)
            light = 1 if lines.look.zero is None else max(abs(middle - lines.look.zero), unit)
            # Beside the stripes that were meant, nothing doubtful is taken.
            is_wanted = is_first or not lines.look.like_specimen
            if is_wanted and lines.look.size * light > _FAINTEST * unit:
                patterns.append(lines)
                search.take_out(lines)
                is_first = False
    return Measured(tuple(patterns), remaining)


def glance(sheets: Sequence[Sheet], memory: float) -> Look | None:
    """The clearest pattern that the sheets have in common, unless it may be the specimen."""
    if (search := _Search.of(sheets, memory)) is None:
        return None
    if ripples := search.ripples():
        return None if ripple.is_the_picture(search.plane, ripples) else ripples[0].look
    clear = (one.look for one in search.sightings((0, 1)) if one.is_clear)
    return next(clear, None)


class _Search:
    """For what the sheets have in common, within the box around their known pixels."""

    def __init__(self, sheets: Sequence[Sheet], box: Window, plane: Scaled, memory: float) -> None:
        self._sheets, self._box, self.plane, self._memory = sheets, box, plane, memory
        self._removed: list[Look] = []

    @classmethod
    def of(cls, sheets: Sequence[Sheet], memory: float) -> _Search | None:
        """None if there is next to nothing to see."""
        sheets = [sheet.held() for sheet in sheets]
        box = _extent(sheets)
        parts = [sheet.part(*box) for sheet in sheets]
        plane = Scaled.of(parts) if min(parts[0].shape) >= SMALLEST else None
        return None if plane is None else cls(sheets, box, plane, memory)

    def take_out(self, pattern: Pattern) -> None:
        self._sheets = [without(sheet, pattern) for sheet in self._sheets]
        self.plane = self.plane.holding([sheet.part(*self._box) for sheet in self._sheets])
        self._removed.append(pattern.look)
        if isinstance(pattern, Ripple):  # fainter tones may show now
            self.__dict__.pop("_spectrum", None)

    def ripples(self) -> list[Ripple]:
        """The strongest tone, with its harmonics."""
        middle = self.plane.sheets[0].middle(SIDE)
        for family in ripple.lone_tones(self._spectrum)[0]:
            if found := ripple.find_ripple(self.plane, middle, family, start_of(self._box)):
                return found
        return []

    def sightings(self, axes: Sequence[int]) -> Iterator[_Sighting]:
        """The likeliest direction first. Each shows the plane as it is when its turn comes."""
        in_a_lattice, tried = ripple.lone_tones(self._spectrum)[1], set()
        ridges = [(*ridge, axis) for axis in axes for ridge in self._spectrum.ridges(axis)]
        for _, lean, axis in sorted(ridges, reverse=True):
            if any(one.along == axis and abs(one.lean - lean) < _NEAR for one in self._removed):
                continue
            turned = [sheet.down(axis) for sheet in self.plane.sheets]
            if (axis, lean := _exact_lean(turned, lean, self._memory)) not in tried:
                tried.add((axis, lean))
                upright = [sheet.upright(lean) for sheet in turned]
                profile = Profile(Strips.of(upright, self._memory), in_a_lattice)
                box = self._box[::-1] if axis else self._box
                yield _Sighting(axis, lean, box, replace(self.plane, sheets=upright), profile)

    @cached_property
    def _spectrum(self) -> Spectrum:
        total = count = np.float32(0)
        for sheet in self.plane.sheets:
            values = sheet.read(*sheet.middle(SIDE))
            total, count = total + np.nan_to_num(values), count + ~np.isnan(values)
        return Spectrum(total / np.where(count > 0, count, np.nan))


@dataclass(frozen=True)
class _Sighting:
    """The `box` of a frame, turned and sheared so that stripes in one direction are columns."""

    along: int
    lean: float
    box: Window
    plane: Scaled
    profile: Profile

    @property
    def is_clear(self) -> bool:
        """Whether these are stripes beyond doubt. One or two bad lines are defects."""
        is_many = self.profile.agreement > CLEAR or self._lone_columns > _FEW_LINES
        return is_many and not self.profile.is_like_a_specimen()

    def is_possible(self, strength: float, is_first: bool) -> bool:
        """Whether these may be the stripes that the user has seen, unless others were."""
        is_steep, agreement = abs(self.lean) > _STEEP, self.profile.agreement * strength
        is_faint = agreement > CLEAR if is_steep else agreement > _FAINT or self.profile.has_shadows
        return self._lone_columns > 0 or (is_first and is_faint)

    @property
    def look(self) -> Look:
        """Of what would be removed, with a rough size."""
        pattern = "wander" if self._wanders(self.profile) else "lines"
        unit, size, zero = self.plane.unit, self.profile.size, self.profile.zero
        size = size * unit if zero is None else size / max(abs(zero), 1)
        zero = None if zero is None else self.plane.middle + unit * zero
        return Look("amplifiers" if self._seams else pattern, self.along, self.lean, size, zero)

    def measured(self, memory: float, strength: float) -> Lines:
        (height, width), look, stretches = self.plane.shape, self.look, []
        level = 0.0
        for top, bottom in progress.counted(list(pairwise([0, *self._seams, height]))):
            profile, rows = self.profile, slice(top, bottom)
            if self._seams:
                strips = Strips.of(self.plane.part(rows, slice(0, width)).sheets, memory)
                profile = Profile(strips, profile.in_a_lattice)
            strips = profile.strips.with_gains(self.profile.zero)
            values = field.estimate(strips, self._wanders(profile), strength)
            values = periodic.without_waves(values, self.profile.waves)
            if top and look.zero is None:  # each amplifier has its own level
                level += seams.step_at(self.plane.sheets[0], top)
            box = *moved((rows,), self.box[0].start), self.box[1]
            stretches.append(Stretch(box, strips.rows, (values + level).astype(np.float32)))
        lines = np.concatenate([one.values for one in stretches])
        unit = self.plane.unit if look.zero is None else 1.0
        is_doubtful = self.profile.is_like_a_specimen(lines)
        look = look._replace(size=unit * float(lines.std()), like_specimen=is_doubtful)
        # The typical line stays as it is.
        centred = (replace(one, values=one.values - np.median(lines)) for one in stretches)
        return Lines(look, tuple(centred), unit)

    @cached_property
    def _lone_columns(self) -> int:
        return 0 if self.lean else self.profile.lone_columns

    @cached_property
    def _seams(self) -> list[int]:
        return [] if self.lean else seams.find_seams(self.plane.sheets[0])

    def _wanders(self, profile: Profile) -> bool:
        return not self.lean and profile.wanders


def _extent(sheets: Sequence[Sheet]) -> Window:
    rows, columns = (np.zeros(n, bool) for n in sheets[0].shape)
    for sheet in sheets:
        for band in sheet.bands():
            known = ~np.isnan(sheet.rows(band))
            rows[band] |= known.any(axis=1)
            columns |= known.any(axis=0)
    down, across = (slice(int(a.argmax()), len(a) - int(a[::-1].argmax())) for a in (rows, columns))
    return down, across


def _exact_lean(sheets: Sequence[Sheet], lean: float, memory: float) -> float:
    """From a spectrum's ridge: on the middle, and then on ever longer parts of the lines."""
    side, length, known = SIDE, sheets[0].shape[0], 0
    while lean and known < length:
        parts = [sheet.part(*sheet.middle(side)).upright(lean) for sheet in sheets]
        most, known = 2.5 / (known or parts[0].shape[0]), parts[0].shape[0]
        lean += _further_lean(*Profile(Strips.of(parts, memory), False).means(PARTS), known, most)
        side *= 4
    return lean if abs(lean) * length > _LEAST_SHIFT else 0.0


def _further_lean(steps: np.ndarray, precision: np.ndarray, height: int, most: float) -> float:
    """The lean, up to `most`, that lines up the steps in the parts of a nearly upright sheet."""
    count, width = steps.shape
    usual = np.median(precision[precision > 0]) if precision.any() else 1.0
    waves = fft.rfft(steps * np.minimum(precision / usual, 1))
    power = ndimage.gaussian_filter1d(np.mean(np.abs(waves) ** 2, axis=0), 1 + width / 100)
    waves /= np.sqrt(power + 1e-30)
    turns = -2j * np.pi * np.outer((np.arange(count) + 0.5) * height / count, fft.rfftfreq(width))
    best = 0.0
    for zoom in range(3):
        trials = best + np.linspace(-most, most, _TRIALS) / 8**zoom
        powers = [np.sum(np.abs(np.sum(waves * np.exp(t * turns), axis=0)) ** 2) for t in trials]
        best = float(trials[np.argmax(powers)])
    return best
