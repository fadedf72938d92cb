"""Splines as rivals of the patches. They win on smooth maps, and across the planes of a stack."""

from collections.abc import Iterator

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.guides.inpainting import Fill
from napari_kreg.method.guides.smooth import smooth_fill
from napari_kreg.method.weighing import Mask, best_shares, weighed
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Lattice, Spacing, grown, radii

_IN_DEPTH = (0.1, 1.0, 1.0)  # a spacing at which only the planes above and below count
_FREE_EDGE = 8  # pixels beyond the frame, or a plate would flatten towards it
# The later passes and the solve leave about this share of the first pass's squared error, at these
# shares of known pixels. Patches that hold only one or two of them learn nothing more.
_KNOWN, _LEFT = (0.04, 0.1), (0.95, 0.6)
_BEYOND_A_PLATE = 0.6  # of its squared error: in a plane, no spline is expected to do better
_WORTH_HOLDING = 0.15


def with_splines(problem: Problem, fill: Fill, spacing: Spacing) -> tuple[Array, Array | None]:
    """The best mixture of these and the patches' fill, and how far the solve must keep to it.

    That is as far as the sharp splines beat the taut ones. Where those win, there is noise, which
    the solve deals with better.
    """
    if not fill.tried:
        return fill.values, None
    data, known, hidden = problem.data, problem.weights > 0, fill.hidden
    patches, plate = (np.square(one[hidden] - data[hidden]).sum() for one in fill.tried)
    to_beat = np.interp(known.mean(), _KNOWN, _LEFT) * patches
    if data.shape[1] == 1 and _BEYOND_A_PLATE * plate >= to_beat:
        return fill.values, None
    # Only the hidden pixels are scored, so gaps far from them can keep the smooth start.
    near = grown(np.asarray(hidden.any(axis=0)), radii(_FREE_EDGE, spacing, least=_FREE_EDGE))
    fixed = (known | ~near) & ~hidden
    trials = _splines(np.where(known, data, fill.tried[1]), fixed, spacing)
    errors = [one - data for one in (fill.tried[0], *trials)]
    found = np.array([one[hidden] for one in errors], float)
    mixed = best_shares((found @ found.T)[None])[0] @ found
    if mixed @ mixed >= to_beat:
        return fill.values, None
    estimates = [np.where(known, data, fill.values), *_splines(data, known, spacing)]
    values, shares, _ = weighed(estimates, ~known & fill.narrow, errors, hidden, spacing)
    held = (shares[2::2] - shares[1::2]).sum(axis=0).clip(0) * fill.narrow
    return values, held if held[0, fill.narrow].mean() > _WORTH_HOLDING else None


def _splines(data: Array, known: Mask, spacing: Spacing) -> Iterator[Array]:
    """A taut one and a sharp one, in all axes and then in depth. Between two lies the cubic one."""
    frame = Lattice(data.shape[1:], radii(_FREE_EDGE, (np.inf, *spacing[1:])))
    data, known = (np.pad(a, [(0, 0), *((m, m) for m in frame.margin)]) for a in (data, known))
    for steps, beyond in ((spacing, 0.3), (_IN_DEPTH, 0.8))[: 1 + (data.shape[1] > 1)]:
        plate, taut = (frame.inside(smooth_fill(data, known, steps, tension=t)) for t in (0.0, 1.0))
        yield from (taut, plate + beyond * (plate - taut))
