"""A problem cut down to the box that holds its detail, so that plain ground around it is free."""

from dataclasses import replace

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.runtime.lattice import triple

_CONTEXT = 24  # pixels beyond the blur's reach, in which similar patches are still found
_WORTH_A_CUT = 0.8  # of the length is left at most


def box_of_detail(problem: Problem) -> tuple[slice, ...] | None:
    """(z, y, x) slices, or None if nearly all is needed."""
    if problem.detailed is None:
        return None
    size, box = problem.detailed.shape, []
    for axis, (length, reach) in enumerate(zip(size, problem.operator.reach, strict=True)):
        places = np.flatnonzero(problem.detailed.any(axis=tuple({0, 1, 2} - {axis})))
        first, last = places[0] - 2 * reach - _CONTEXT, places[-1] + 1 + 2 * reach + _CONTEXT
        # Without a margin, the light of one edge comes in at the other.
        wraps = reach and (first < 0 or last > length) and problem.weights.take(0, axis + 1).any()
        first, last = max(int(first), 0), min(int(last), length)
        is_cut = not wraps and last - first <= _WORTH_A_CUT * length
        box.append(slice(first, last) if is_cut else slice(0, length))
    return None if box == [slice(0, length) for length in size] else tuple(box)


def cropped(problem: Problem, box: tuple[slice, ...]) -> Problem:
    """Measurements that would see round a new edge are dropped."""
    size, starts = problem.data.shape[1:], [part.start for part in box]
    lengths = triple(part.stop - part.start for part in box)
    operator = problem.operator.on_coarser_pixels(lengths, (False,) * 3)
    assert operator is not None  # or there would be no coarser estimate
    names = ("data", "weights", "saturated", "unwanted", "coarser", "detailed")
    whole = {name: getattr(problem, name) for name in names}
    arrays = {name: a[..., *box].copy() for name, a in whole.items() if a is not None}
    for axis, reach in enumerate(operator.reach):
        if reach and lengths[axis] < size[axis]:
            for name in ("data", "weights"):
                lines = np.moveaxis(arrays[name], axis + 1, 0)
                lines[:reach] = lines[-reach:] = 0
    frame = tuple(
        slice(*(max(end - start, 0) for end in part.indices(length)[:2]))
        for part, start, length in zip(problem.frame, starts, size, strict=True)
    )
    field = problem.law.field
    law = problem.law._replace(field=None if field is None else field[:, *box].copy())
    origin = triple(np.add(problem.origin, starts))
    return replace(problem, operator=operator, law=law, frame=frame, origin=origin, **arrays)
