"""Patch shapes and grids for flat, thick and multichannel images."""

import numpy as np

from napari_kreg.guides.groups import Groups
from napari_kreg.operators import Problem
from napari_kreg.runtime.lattice import Triple, radii, triple

MOST_JOINT_CHANNELS = 4
_MOST_VALUES = 150  # in one patch: the cost of kriging grows with their cube


def groups_for(
    shape: tuple[int, ...], spacing: tuple[float, ...], side: int, search: int, joint: int = 1
) -> Groups:
    """Groups whose patches hold a little more than a grey 2D patch of this `side` would."""
    steps = np.array(spacing)
    if np.isfinite(steps).all():
        side, search = round(0.6 * side + 0.2), min(search, 5)
    if joint > 1:
        side = max(3, round(side * joint**-0.25))
    while True:
        patch = triple(np.maximum(radii(side, steps, least=3), 1))
        if side <= 3 or joint * np.prod(patch) <= _MOST_VALUES:
            break
        side -= 1
    return Groups(shape, patch, radii(search, steps, least=2), joint)


def grid_phase(problem: Problem, step: int) -> Triple:
    """A different shift for each step, fixed to the whole image and not to the tile."""
    return triple(np.multiply(step, (1, 11, 13)) - problem.origin)
