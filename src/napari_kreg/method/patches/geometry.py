"""Patches of flat, thick and multichannel images: their shapes, their grids, and their prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.patches.groups import Groups, searchable
from napari_kreg.runtime.jit import Indices, Mask
from napari_kreg.runtime.lattice import Lattice, Spacing, Triple, radii, triple, window_sums

MOST_JOINT_CHANNELS = 4
_MOST_VALUES = 150  # in one patch: the cost of kriging grows with their cube

_CORRELATION_LENGTH = 4.6  # in pixels
_GRAIN = 0.04  # the variance of the white part, beside the smooth part's


def lattice_for(size: Sequence[int], spacing: Spacing, search: int) -> Lattice:
    """The layout of an image for groups whose search is no wider than this."""
    return searchable(triple(size), _reach(search, spacing))


def groups_for(
    lattice: Lattice, channels: int, spacing: Spacing, side: int, search: int, joint: int
) -> Groups:
    """Groups whose patches hold a little more than a grey 2D patch of this `side` would."""
    steps = np.array(spacing)
    if np.isfinite(steps).all():
        side = round(0.6 * side + 0.2)
    if joint > 1:
        side = max(3, round(side * joint**-0.25))
    while True:
        patch = triple(np.maximum(radii(side, steps, least=3), 1))
        if side <= 3 or joint * np.prod(patch) <= _MOST_VALUES:
            break
        side -= 1
    return Groups(lattice, channels, patch, _reach(search, spacing), joint)


def _reach(search: int, spacing: Spacing) -> Triple:
    return radii(min(search, 5) if np.isfinite(spacing).all() else search, spacing, least=2)


def grid_phase(problem: Problem, step: int) -> Triple:
    """A different shift for each step, fixed to the whole image and not to the tile."""
    return triple(np.multiply(step, (1, 11, 13)) - problem.origin)


def touching(groups: Groups, corners: Indices, wanted: Mask | None) -> Indices:
    """The corners of the patches that hold a wanted pixel. None wants all."""
    if wanted is None:
        return corners
    return corners[window_sums(wanted, groups.patch)[tuple(corners.T)]]


def every_other(groups: Groups, corners: Indices, origin: Triple, turn: int) -> Mask:
    """The dark or the light squares of a chessboard of patches, fixed to the whole image.

    With the other members of their groups, either kind nearly covers the image.
    """
    return np.asarray((((corners + origin) // groups.patch).sum(axis=1) + turn) % 2 == 0)


def corners_on_grid(
    groups: Groups,
    stride: Triple,
    phase: Triple,
    shear: tuple[int, int] = (0, 0),
    within: tuple[slice, ...] = (slice(None),) * 3,
) -> Indices:
    """Reference patches that cover the image, or the box `within` it, with y rising.

    `shear` moves the grid along y and x from one layer of patches to the next.
    """

    def on_grid(axis: int, shifts: Any) -> Mask:
        places, (first, last, _) = np.arange(groups.corners[axis]), within[axis].indices(size[axis])
        chosen = (places - np.reshape(shifts, (-1, 1))) % stride[axis] == 0
        chosen[:, [0, -1]] = True
        return chosen & (places > first - groups.patch[axis]) & (places < last)

    size = groups.lattice.shape
    slices = np.flatnonzero(on_grid(0, phase[0]))
    layers = (slices - phase[0]) // stride[0]
    down, across = (on_grid(axis, phase[axis] + layers * shear[axis - 1]) for axis in (1, 2))
    y, layer = np.nonzero(down.T)
    row, x = np.nonzero(across[layer])
    return np.stack([slices[layer[row]], y[row], x], axis=1, dtype=np.int64)


def prior_covariance(groups: Groups, spacing: Spacing) -> NDArray[np.float64]:
    """Matérn-3/2, between the pixels of one channel's patch: what is assumed before any is seen."""
    positions = groups.steps * np.nan_to_num(spacing, posinf=1.0)
    distance = np.linalg.norm(positions[:, None] - positions, axis=2)
    distance *= 3**0.5 / _CORRELATION_LENGTH
    return (1 + distance) * np.exp(-distance) + _GRAIN * np.eye(len(distance))
