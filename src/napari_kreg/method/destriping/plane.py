"""Measuring all the patterns of a plane, one after the other."""

from collections.abc import Sequence
from typing import NamedTuple

from napari_kreg.instrument.sheet import Sheet
from napari_kreg.method.destriping.patterns import Look, Pattern
from napari_kreg.method.destriping.ripple import is_the_picture
from napari_kreg.method.destriping.search import Search
from napari_kreg.runtime import progress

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
    if (search := Search.of(sheets, memory)) is None:
        return Measured()
    patterns, remaining = list[Pattern](), None
    middle, unit = search.plane.middle, search.plane.unit
    while len(patterns) < _MOST_RIPPLES and (ripples := search.ripples()):
        if is_the_picture(search.plane, ripples):
            return Measured(tuple(patterns), ripples[0].look)
        for ripple in ripples:
            patterns.append(ripple)
            search.take_out(ripple)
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
    if (search := Search.of(sheets, memory)) is None:
        return None
    if ripples := search.ripples():
        return None if is_the_picture(search.plane, ripples) else ripples[0].look
    clear = (one.look for one in search.sightings((0, 1)) if one.is_clear)
    return next(clear, None)
