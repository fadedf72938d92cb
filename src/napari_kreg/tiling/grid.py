"""Cutting a plane into tiles that fit the memory budget."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_kreg.image.windows import Piece, Window, shape_of
from napari_kreg.method.demands import Demands
from napari_kreg.method.plan import Plan
from napari_kreg.runtime.lattice import Triple, triple
from napari_kreg.runtime.sizes import readable
from napari_kreg.tiling.haze import with_psfs_cut

_ALIGNMENT = 16  # windows start at multiples of this, so that their pyramids coincide


class Span(NamedTuple):
    """Along one axis: the pixels that a tile keeps, and those that it is solved on."""

    core: slice
    window: slice


Spans = list[list[Span]]  # of the tiles, for each axis


class _Cut(NamedTuple):
    spans: Spans
    needed: float  # bytes, for the solve
    fits: bool
    work: int  # pixels on all canvases


def split(
    box: Window, size: Triple, channels: int, plan: Plan, halo: Triple | None = None
) -> Spans:
    """For each axis, the spans of tiles that cover `box` within the budget, with little work."""
    demands = Demands(with_psfs_cut(plan, size), channels)
    halo, reach = halo or demands.context, demands.reach
    extents = shape_of(box)

    def cut(counts: Sequence[int]) -> _Cut:
        axes = zip(box, counts, halo, size, plan.periodic, strict=True)
        spans = [_spans(*axis, aligned=not plan.choices.deconvolving_a_volume) for axis in axes]
        uncut = tuple(wraps and n == 1 for wraps, n in zip(plan.periodic, counts, strict=True))
        canvas = demands.canvas(window := largest(spans), uncut)
        needed = demands.of_solve(canvas)
        fits = max(needed, demands.of_guide(canvas, window)) <= plan.memory
        return _Cut(spans, needed, fits, math.prod(canvas) * math.prod(map(len, spans)))

    counts = [1, 1, 1]
    while not (found := cut(counts)).fits:
        # Cut the axis that loses least to halos and margins, until a core is smaller than its halo.
        cores = np.divide(extents, counts)
        is_open = cores > np.maximum(halo, 4)
        room = is_open * extents / np.add(counts, 1) / np.add(halo, reach).clip(4)
        axis = int(np.argmax(room))
        if not room[axis]:
            if found.needed <= plan.memory:  # the guide's figure is too rough to refuse a job on
                return found.spans
            raise ValueError(
                f"This job needs about {readable(found.needed)} even in its smallest tiles, and "
                f"memory is {readable(plan.memory)}: raise memory, or use a smaller factor, "
                "window_radius or psf, or fewer channels."
            )
        counts[axis] += 1 + counts[axis] // 16
    # Canvases are rounded up to lengths that suit the FFT, so a cut close by may waste less.
    near = itertools.product(*(range(n - min(n // 4, 3), n + min(n // 4, 3) + 1) for n in counts))
    return min((each for each in map(cut, near) if each.fits), key=lambda each: each.work).spans


def tile_of(spans: Sequence[Span]) -> Piece:
    return Piece(tuple(span.core for span in spans), tuple(span.window for span in spans))


def tiles(spans: Spans) -> list[Piece]:
    return list(map(tile_of, itertools.product(*spans)))


def largest(spans: Spans) -> Triple:
    """The size that holds every tile's window."""
    return triple(max(span.window.stop - span.window.start for span in axis) for axis in spans)


def _spans(
    box: slice, count: int, halo: int, size: int, periodic: bool, aligned: bool
) -> list[Span]:
    step = -(-(box.stop - box.start) // count)
    snap = min(_ALIGNMENT, 1 << max(0, halo // 2).bit_length() - 1) if halo > 1 and aligned else 1
    spans = []
    for start in range(box.start, box.stop, step):
        stop = min(start + step, box.stop)
        first, last = (start - halo) // snap * snap, stop + halo
        if not periodic or count == 1:
            first, last = max(first, 0), min(last, size)
        spans.append(Span(slice(start, stop), slice(first, last)))
    return spans
