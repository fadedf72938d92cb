"""Measuring all the patterns of a plane, one after the other."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import moved
from napari_kreg.instrument.sheet import Sheet
from napari_kreg.method.destriping import periodic
from napari_kreg.method.destriping.columns import Columns
from napari_kreg.method.destriping.estimate import estimate
from napari_kreg.method.destriping.patterns import Lines, Look, Pattern, Stretch, without
from napari_kreg.method.destriping.penalties import local_mean
from napari_kreg.method.destriping.seams import step_at
from napari_kreg.method.destriping.search import Part, Search, Sighting, extent
from napari_kreg.runtime import progress

_MOST_ROUNDS = 7
_VISIBLE = 0.3  # what remains is named from this share of the noise, and of what was removed
_FAINTEST = 0.05  # of the noise: what is measured as less is left
_ALIKE = 0.7  # the correlation of sheets that show one specimen


class Measured(NamedTuple):
    patterns: tuple[Pattern, ...] = ()
    remaining: Look | None = None
    shared: int = 0  # how many of the first patterns were measured from other frames too


def measure(sheets: Sequence[Sheet], axes: Sequence[int], memory: float) -> Measured:
    """What the sheets have in common. Stripes are measured only along these axes."""
    sheets = [sheet.held() for sheet in sheets]
    box, patterns = extent(sheets), list[Pattern]()
    done: dict[tuple[int, int, bool], Look] = {}  # so that nothing is removed twice
    bundles: list[Look] = []
    for number in range(_MOST_ROUNDS + 1):
        search, left = Search(sheets, box), list[Look]()
        ripples = search.ripples()
        if ripples and (number == _MOST_ROUNDS or search.is_the_picture(ripples)):
            return Measured(tuple(patterns), ripples[0].look)
        found: Sequence[Pattern] = ripples
        for sighting in () if found else search.stripes((0, 1) if len(sheets) == 1 else axes):
            key = sighting.along, round(np.degrees(np.arctan(sighting.lean))), sighting.wanders
            if sighting.along in axes and key not in done and number < _MOST_ROUNDS:
                with progress.part(1 - 0.2**number, 1 - 0.2 ** (number + 1)):
                    found = [_lines(sighting, sheets, memory)]
                done[key] = found[0].look
                if not sighting.is_dense or _contrast(done[key], search) > _FAINTEST:
                    if sighting.is_dense and search.is_a_bundle(done[key]):
                        bundles.append(done[key]._replace(pattern="bundle"))
                    break
                found = []
                continue
            if sighting.is_dense and _matters(sighting.look, done.get(key), search):
                left.append(sighting.look)
        if not found:
            break
        patterns += found
        for pattern in found:
            sheets = [without(sheet, pattern) for sheet in sheets]
    if not left and len(sheets) == 1 and (look := search.irregular()) and look.along in axes:
        removed = next((one for one in done.values() if one.along == look.along), None)
        left += [look] * _matters(look, removed, search)
    return Measured(tuple(patterns), next(iter([*bundles, *left]), None))


def glance(sheets: Sequence[Sheet]) -> Look | None:
    """The clearest pattern that the sheets have in common, roughly sized."""
    sheets = [sheet.held() for sheet in sheets]
    search = Search(sheets, extent(sheets))
    if ripples := search.ripples():
        return None if search.is_the_picture(ripples) else ripples[0].look
    for sighting in search.stripes((0, 1)):
        # One or two bad lines are defects.
        if sighting.is_dense or np.count_nonzero(sighting.parts[0].prior.lone) > 4:
            return None if search.is_a_bundle(sighting.look) else sighting.look
    return None


def _matters(look: Look, removed: Look | None, search: Search) -> bool:
    if removed and _contrast(look, search) < _VISIBLE * _contrast(removed, search):
        return False
    return _contrast(look, search) > _VISIBLE


def _contrast(look: Look, search: Search) -> float:
    assert search.plane
    brightness = 1 if look.zero is None else abs(search.plane.middle - look.zero)
    return look.size * brightness / search.plane.unit


def _lines(sighting: Sighting, sheets: Sequence[Sheet], memory: float) -> Lines:
    (rows, columns), look = sighting.box, sighting.look
    turned, stretches = sheets[0].down(sighting.along), []
    for done, part in enumerate(sighting.parts):
        if sighting.wanders and part.levels is None:
            continue  # its turn comes when the others are level
        with progress.part(done / len(sighting.parts), (done + 1) / len(sighting.parts)):
            shares, values = _field(part, memory)
        (own,) = moved((part.rows,), rows.start)
        # Masked rows beyond the evidence are corrected too.
        span = slice(
            own.start * (own.start > rows.start),
            own.stop if own.stop < rows.stop else turned.shape[0],
        )
        scale = part.columns.unit if look.zero is None else 1.0
        stretches.append(Stretch(span, (own, columns), shares, scale * values, look.zero))
    lengths = [one.span.stop - one.span.start for one in stretches]
    size = float(np.average([one.power for one in stretches], weights=lengths) ** 0.5)
    lines = Lines(look._replace(size=size), tuple(stretches))
    if len(stretches) < 2:
        return lines
    levels = _amplifiers_levels(without(sheets[0], lines).down(sighting.along), stretches)
    everywhere = Stretch(turned.whole[0], turned.whole, levels, np.ones((turned.shape[1], 1)), None)
    return replace(lines, stretches=(*stretches, everywhere))


def _field(part: Part, memory: float) -> tuple[np.ndarray, np.ndarray]:
    if part.levels is not None:
        return np.ones((part.columns.shape[0], 1)), part.levels[:, None]
    shares, values = estimate(_without_repeats(part.columns), part.prior, memory)
    return shares, periodic.without_waves(values.T, part.spared).T


def _amplifiers_levels(sheet: Sheet, stretches: Sequence[Stretch]) -> np.ndarray:
    """For each row, from the steps at the seams: (row, 1)."""
    levels = np.zeros((sheet.shape[0], 1))
    ends = {one.span.stop for one in stretches}
    for seam in ends & {one.span.start for one in stretches}:
        levels[seam:] += step_at(sheet, seam)
    return levels - levels.mean()


def _without_repeats(columns: Columns) -> Columns:
    """Sheets of one specimen are merged, since it would otherwise count as many times."""
    if len(columns.sheets) == 1:
        return columns
    details = []
    for sheet in columns.sheets[0], columns.sheets[-1]:
        values = columns.scaled(sheet.read(*sheet.middle(256)))
        smooth = local_mean(values, ~np.isnan(values), 3.0)
        details.append(ndimage.sobel(smooth, 0).ravel())  # blind to the stripes
    first, last = details
    if first @ last < _ALIKE * np.linalg.norm(first) * np.linalg.norm(last):
        return columns

    def mean(rows: slice, part: slice) -> np.ndarray:
        return np.mean([sheet.read(rows, part) for sheet in columns.sheets], axis=0)

    merged = Sheet(columns.shape, mean).held()
    return replace(columns, sheets=(merged,), least=columns.least / len(columns.sheets) ** 0.5)
