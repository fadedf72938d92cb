"""Restoring arrays that are in memory: plane by plane, region by region, tile by tile."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.image import windows
from napari_kreg.image.windows import (
    Piece,
    Window,
    boxes_around,
    overlap,
    scaled,
    shape_of,
    start_of,
    whole,
)
from napari_kreg.instrument.haze import Hazes
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.survey import Survey
from napari_kreg.method.demands import Demands
from napari_kreg.method.pipeline import Reconstruction
from napari_kreg.method.plan import Plan
from napari_kreg.method.tile import in_user_units, no_data_in, put_back, solve_tile
from napari_kreg.runtime import progress
from napari_kreg.runtime.lattice import Triple, triple
from napari_kreg.tiling import grid
from napari_kreg.tiling.axes import Axes
from napari_kreg.tiling.haze import HazeFinder, with_psfs_cut
from napari_kreg.tiling.log import Log
from napari_kreg.tiling.sampling import survey_in_memory, survey_of_part

_CELL = 16  # damage is located to cells of this many rows and columns
_SURVEYED_AROUND = 96  # pixels
_WORTH_A_SPLIT = 96  # pixels of undamaged image between two regions, beyond their context


class Part(NamedTuple):
    """Where an array lies in a larger one, of whose planes it holds one."""

    plane: tuple[int, ...]
    origin: Triple
    hazes: Hazes | None = None  # None if they are to be found in the array itself
    is_whole: bool = False  # whether it is all of that plane, which was not surveyed yet


def restore_array(
    arrays: Plane,
    axes: Axes,
    plan: Plan,
    log: Log,
    survey: Survey | None = None,
    part: Part | None = None,
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The result and its guide. `arrays` all have the axes of the user's image.

    Each plane shares `survey`, or that of the plane before it, unless its data contradict that.
    """
    plan = with_psfs_cut(plan, axes.size)
    finder = HazeFinder(plan, axes, lambda index, window: axes.plane(arrays, index).crop(window))
    if plan.choices.goal == "fill":
        result, guide = (np.array(np.ma.getdata(arrays.image)) for _ in range(2))
    else:
        shape = np.multiply(arrays.image.shape, axes.per_axis(plan.factor, 1))
        result, guide = (np.zeros(shape, plan.dtype) for _ in range(2))
    indices = list(axes.planes())
    for number, index in enumerate(indices):
        plane = axes.plane(arrays, index)
        with progress.step(number, len(indices)):
            damaged, count = _wanted_cells(plane, plan.choices.goal == "fill")
            log.missing_pixels += count
            tiles = _tiles(damaged, axes, plan, is_whole=plane.region is None)
            if not tiles and (log.surveys or survey or (part and not part.is_whole)):
                continue
            if part is None or part.is_whole:
                survey = survey_in_memory([plane], plan, survey)
            elif survey is None or survey.is_partial:
                survey = survey_of_part(
                    plane.crop(_near(tiles, axes.size), plan.factor), plan, survey
                )
            if survey is None:
                raise ValueError(nothing_known(index if part is None else part.plane, axes))
            outputs = axes.view(result, index), axes.view(guide, index)
            place, marks = part or Part(index, (0, 0, 0)), set(survey.no_data)
            first = finder.share_of_work * (place.hazes is None)
            if place.hazes is None:
                with progress.part(0.0, first):
                    place = place._replace(hazes=finder.hazes(index, survey))
            for done, tile in enumerate(tiles):
                with progress.part(first, 1.0), progress.step(done, len(tiles)):
                    log.add(_restore_tile(plane, tile, plan, survey, place, outputs, marks))
            log.surveys[index] = replace(survey, no_data=frozenset(marks))
    return result, guide


def _near(tiles: list[Piece], size: Triple) -> Window:
    """What they cover, and enough around it to measure the noise in."""
    each = zip(*(tile.own for tile in tiles), strict=True)
    box = tuple(slice(min(s.start for s in axis), max(s.stop for s in axis)) for axis in each)
    return windows.widened(box, _SURVEYED_AROUND, size)


def nothing_known(index: tuple[int, ...], axes: Axes) -> str:
    what = "the image" if not index else f"plane {index[0] if len(index) == 1 else index}"
    what = what if axes.channels == 1 else f"a channel of {what}"
    advice = "unmask some pixels" + (", or restore a volume with spatial_axes" if index else "")
    return f"Every pixel of {what} is masked or NaN, so there is nothing to restore from: {advice}."


def _wanted_cells(plane: Plane, is_fill: bool) -> tuple[NDArray[np.bool_], int]:
    """Which cells hold a pixel that changes, and how many are filled. Reads in slabs."""
    channels, depth, height, width = plane.image.shape
    rows = _CELL * max(1, 1_000_000 // (_CELL * channels * width))
    cells = np.zeros((depth, -(-height // _CELL), -(-width // _CELL)), bool)
    count = 0
    for slab in windows.tiles((depth, height, width), (1, rows, width)):
        part = plane._replace(guide=None).crop(slab)
        inside: Any = True if part.region is None else part.region[:, 0].any(axis=0)
        missing: Any = part.missing()[:, 0].any(axis=0) & inside
        count += int(np.count_nonzero(missing))
        if (wanted := missing if is_fill or part.region is None else inside).any():
            padded = np.pad(wanted, [(0, -n % _CELL) for n in wanted.shape])
            bands: Any = padded.reshape(-1, _CELL, padded.shape[1]).any(axis=1)
            z, first = slab[0].start, slab[1].start // _CELL
            cells[z, first : first + len(bands)] = bands.reshape(len(bands), -1, _CELL).any(2)
        progress.report()
    return cells, count


def _tiles(damaged: NDArray[np.bool_], axes: Axes, plan: Plan, *, is_whole: bool) -> list[Piece]:
    def within(box: Window) -> list[Piece]:
        return grid.tiles(grid.split(box, axes.size, axes.channels, plan))

    def is_damaged(tile: Piece) -> bool:
        each = zip(tile.own, cell, strict=True)
        return bool(damaged[*(slice(s.start // n, -(-s.stop // n)) for s, n in each)].any())

    cell, frame = (1, _CELL, _CELL), whole(axes.size)
    if plan.choices.goal != "fill" and is_whole:
        return within(frame)
    context = np.array(Demands(plan, axes.channels).context)
    boxes = boxes_around(damaged, triple(np.ceil((2 * context + _WORTH_A_SPLIT) / cell)))
    tiles = (tile for box in boxes for tile in within(overlap(scaled(box, cell), frame)))
    return list(filter(is_damaged, tiles))


def _restore_tile(
    plane: Plane,
    piece: Piece,
    plan: Plan,
    survey: Survey,
    part: Part,
    outputs: tuple[NDArray[Any], NDArray[Any]],
    no_data: set[float],
) -> Reconstruction:
    """Values that turn out to be no data are added to `no_data`."""
    tile = plane.crop(piece.around, plan.factor)
    missing, uncut = tile.missing(), np.equal(shape_of(piece.own), plane.image.shape[1:])
    plan = replace(plan, periodic=tuple(np.logical_and(plan.periodic, uncut)))
    first, start = (triple(np.add(part.origin, start_of(window))) for window in piece)
    blank, marks = no_data_in(tile, missing, survey)
    no_data |= marks
    solved = solve_tile(tile, missing, blank, plan, survey, start, part.hazes or Hazes())

    own, kept = (slice(None), *piece.inner), scaled(piece.inner, plan.factor)
    for output, values in zip(outputs, (solved.solution.image, solved.guide), strict=True):
        core = output[:, *scaled(piece.own, plan.factor)]
        core[...] = in_user_units(values[:, *kept], plan, survey, first)
        put_back(core, tile.image[own], missing[own], blank[own], plan)
    return solved
