"""The guide for inpainting: a smooth fill, cosine thresholding, then passes of kriging."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.instrument.operators import Problem
from napari_kreg.instrument.operators.convolution import Convolution, separable_filter
from napari_kreg.method.guides import stationary
from napari_kreg.method.guides.cosine import CosineDenoiser
from napari_kreg.method.guides.data_step import first_estimate
from napari_kreg.method.guides.kriging import krige
from napari_kreg.method.guides.smooth import smooth_fill
from napari_kreg.method.guides.stationary import deeper_than
from napari_kreg.method.patches import geometry
from napari_kreg.method.patches.geometry import prior_covariance
from napari_kreg.method.patches.sheets import Sheets
from napari_kreg.method.weighing import hidden_near
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, grown, triple
from napari_kreg.runtime.pixelwise import Pixelwise

_BLOCK = 32  # cosine blocks this wide find stripes that patch matching alone would miss
_CELL = 8
_WIDE_SIDE, _RIM = 12, 3  # of the patches in a wide hole, and of the rim that they leave out
_PATCH_REACH = 7
_HIDDEN_BLOCKS = 80
_PRIOR_SHARES = (0.2, 0.05)  # of a group's variance, in the first pass and in the last
_MOMENTUM = np.float32(0.5)
_SHADING = 17  # pixels; half of the mean over this width is ignored when patches are matched


class Fill(NamedTuple):
    values: Array
    tried: list[Array]  # the first pass and the smooth start, without the hidden pixels
    hidden: NDArray[np.bool_]
    narrow: NDArray[np.bool_]  # the (z, y, x) gaps that the hidden pixels stand for


@dataclass(frozen=True)
class Schedule:
    cosine_steps: int
    wide_passes: int  # of kriging with large patches, deep in wide holes only
    patch_sides: tuple[int, ...]  # one pass of kriging for each
    searches: tuple[int, ...]  # how far similar patches are looked for, in turn
    group_size: int
    targets: int  # the patches of each group that are estimated again
    averaged: int = 1  # the last passes, whose results are averaged
    # Cosine steps are taken only where more than this fraction of the pixels is missing.
    least_damage: float = 0.0


def fill(
    problem: Problem, spacing: Spacing, schedule: Schedule, *, denoise: bool, trying: bool
) -> Fill:
    """With `denoise`, estimate every pixel. Without, work only near the missing ones.

    The noise must be white, and there is no bound. If `trying`, some known pixels near the narrow
    gaps are hidden until the first pass is over, which tests the patches at no cost.
    """
    missing = problem.weights == 0
    damaged, holes = np.asarray(missing.any(axis=0)), np.asarray(missing.all(axis=0))
    pieces, narrow = list(stationary.pieces(holes, spacing)), damaged.copy()
    for piece in pieces:
        narrow[piece.window] &= ~piece.hole
    hidden, trial, tried = np.zeros_like(damaged), problem, list[Array]()
    if trying and narrow.any() and len(schedule.patch_sides) > 1:
        hidden = hidden_near(narrow, spacing, _HIDDEN_BLOCKS, problem.origin) & ~damaged
        if damaged.mean() < 0.5:  # the first pass needs the rims, where there are any
            hidden &= ~grown(damaged, (0, _RIM + 1, _RIM + 1))
    if hidden.any() and (~damaged & ~hidden).any():
        trial = replace(problem, data=problem.data * ~hidden, weights=problem.weights * ~hidden)

    # In a volume the neighbouring slices say more than texture does.
    flat = len(holes) == 1 and min(holes.shape[1:]) > 1
    with progress.part(0.0, 0.15):
        start, known = first_estimate(trial, spacing), trial.weights > 0
        v = _cosine_steps(trial, start, damaged | hidden, schedule) if flat else start
        shares = [(piece, piece.trust(v, known)) for piece in pieces]
        # More than its share makes a better start, since the patches can still overrule it.
        v = rough = stationary.blended(
            v, known, [(p, share**0.5) for p, share in shares], filled=False
        )
    is_wide = flat and schedule.wide_passes and deeper_than(stationary.WIDE, holes, spacing).any()
    if is_wide:
        with progress.part(0.15, 0.4):
            wide = replace(schedule, patch_sides=(_WIDE_SIDE,) * schedule.wide_passes, averaged=1)
            v = _kriging_passes(trial, v, deeper_than(_RIM, holes, spacing), spacing, wide)
    if trial is not problem:
        with progress.part(0.4, 0.5):
            v = _kriging_passes(trial, v, damaged | hidden, spacing, schedule, slice(1))
        v, tried = np.where(hidden, problem.data, v), [v, start]
    with progress.part(0.5, 1.0):
        rest = slice(int(trial is not problem), None)
        v = _kriging_passes(problem, v, None if denoise else damaged, spacing, schedule, rest)
    if is_wide and (inner := deeper_than(_PATCH_REACH, holes, spacing)).any():
        # There the start still holds the smears of objects that the patches have closed off.
        texture = rough - ndimage.uniform_filter(rough, (1, 1, _PATCH_REACH, _PATCH_REACH))
        base = smooth_fill(v - texture, np.broadcast_to(~inner, v.shape), spacing)
        v = np.where(inner, base + texture, v)
    # On the ring a smooth fill stood for the patches, which do better.
    v = stationary.blended(v, ~missing, [(p, 0.9 * share) for p, share in shares], filled=True)
    return Fill(v, tried, hidden & ~missing, narrow)


def _kriging_passes(
    problem: Problem,
    start: Array,
    wanted: NDArray[np.bool_] | None,
    spacing: Spacing,
    schedule: Schedule,
    steps: slice = slice(None),
) -> Array:
    """Estimate the `wanted` missing pixels again, or with None, all pixels."""
    known, denoise = problem.weights > 0, wanted is None
    lattice = geometry.lattice_for(start.shape[1:], spacing, max(schedule.searches))
    # Channels that miss the same pixels have little to tell each other.
    joint = 1 if (known == known[0]).all() else min(len(start), geometry.MOST_JOINT_CHANNELS)
    # An estimate of noise is partly texture, which is worth following when pixels are kept.
    noise = problem.law.least * np.float32(1.0 if denoise else 0.2)
    variance = lattice.pad(np.where(known, noise, np.float32(np.inf)))
    data = lattice.pad(problem.data)
    passes = len(schedule.patch_sides)
    shares = np.geomspace(*_PRIOR_SHARES, passes)
    # Patches overlap along three axes in a volume, so fewer estimates of each are enough.
    targets = schedule.targets if start.shape[1] == 1 else schedule.targets // 2
    shading = None
    if passes > 1:
        shading = lattice.pad(_half_of_the_mean()(start))

    correlation = channel_correlation(start, joint)
    v = previous = total = lattice.pad(start)
    sheets = Sheets(v.shape)
    for step, side in progress.counted(list(enumerate(schedule.patch_sides))[steps]):
        search = schedule.searches[step % len(schedule.searches)]
        groups = geometry.groups_for(lattice, len(v), spacing, side, search, joint)
        stride = triple(np.maximum(np.subtract(groups.patch, 1), 1))
        corners = geometry.corners_on_grid(groups, stride, geometry.grid_phase(problem, step))
        corners = geometry.touching(groups, corners, wanted)
        pilot = _pilot(
            variance, 0 if denoise else np.inf, data, v, previous, _MOMENTUM * (step > 1)
        )
        matched = pilot if shading is None else pilot - shading
        groups.find(matched, corners, schedule.group_size, every=3)
        prior = shares[step] * np.kron(correlation, prior_covariance(groups, spacing))
        previous = v
        v = krige(groups, sheets, pilot, data, variance, prior, targets, denoise=denoise)
        if step >= passes - schedule.averaged:
            total = total + v if step > passes - schedule.averaged else v
    mean = lattice.inside(v if steps.stop else total / np.float32(schedule.averaged))
    return mean if denoise else np.where(known, problem.data, mean)


@Pixelwise
def _pilot(
    variance: Array, kept_below: float, data: Array, v: Array, previous: Array, momentum: float
) -> Array:
    kept = variance < kept_below
    return kept * data + (1 - kept) * (v + momentum * (v - previous))


@cache
def _half_of_the_mean() -> Convolution:
    box = np.full(_SHADING, 1 / _SHADING)
    return separable_filter(y=box, x=box / 2)


def _cosine_steps(
    problem: Problem, v: Array, damaged: NDArray[np.bool_], schedule: Schedule
) -> Array:
    cells = _cell_means(damaged[None])[0, 0]
    wanted = ndimage.uniform_filter(cells, _BLOCK // _CELL + 1) > schedule.least_damage + 1e-5
    if not wanted.any():
        return v
    # Thresholds fall from well above each block's own contrast to just above the noise.
    block = (1, 1, *[_BLOCK // _CELL + 1] * 2)
    mean, power = (ndimage.uniform_filter(_cell_means(a), block) for a in (v, np.square(v)))
    contrast = np.sqrt(np.maximum(power - mean**2, 0))
    last = 0.2 * contrast + np.sqrt(problem.law.least)
    first = np.maximum(2.5 * contrast, last)
    denoiser = CosineDenoiser(v.shape, _BLOCK)
    # Overshooting the data doubles the speed at which the missing pixels follow.
    v, keep, pull = (
        denoiser.lattice.pad(image, "reflect")
        for image in (v, 1 - np.float32(2) * (problem.weights > 0), 2 * problem.data)
    )
    levels = np.geomspace(first, last, schedule.cosine_steps)
    for step, level in enumerate(progress.counted(list(levels))):
        v *= keep
        v += pull
        v = denoiser(v, np.where(wanted, level, -1), geometry.grid_phase(problem, step), _CELL)
    return np.ascontiguousarray(denoiser.lattice.inside(v))


def _cell_means(image: NDArray[Any]) -> NDArray[np.float64]:
    """Of a (channel, 1, y, x) image, over squares of `_CELL` pixels."""
    whole = np.pad(image, [(0, 0), (0, 0), *((0, -n % _CELL) for n in image.shape[2:])], "edge")
    rows = whole.reshape(len(image), -1, _CELL, whole.shape[3]).sum(axis=2, dtype=float)
    return rows.reshape(len(image), 1, rows.shape[1], -1, _CELL).sum(axis=4) / _CELL**2


def channel_correlation(image: Array, joint: int) -> NDArray[np.float64]:
    """Of the slopes of `joint` channels, if that is all of them."""
    if not 1 < joint == len(image):
        return np.eye(joint)
    down, across = image[:, :, 2:] - image[:, :, :-2], image[..., 2:] - image[..., :-2]
    slopes = np.concatenate([down.reshape(joint, -1), across.reshape(joint, -1)], axis=1)
    covariance = np.einsum("ip,jp->ij", slopes, slopes, dtype=float) + 1e-12 * np.eye(joint)
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
