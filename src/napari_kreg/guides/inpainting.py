"""The guide for inpainting: a smooth fill, cosine thresholding, then passes of kriging."""

from dataclasses import dataclass

import numpy as np

from napari_kreg.guides.cosine import threshold_blocks
from napari_kreg.guides.geometry import MOST_JOINT_CHANNELS, grid_phase, groups_for
from napari_kreg.guides.groups import Groups, window_sums
from napari_kreg.guides.kriging import krige
from napari_kreg.operators import Problem
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array


@dataclass(frozen=True)
class Schedule:
    nd: int = 16
    dhi: float = 0.5
    dlo: float = 0.03
    db: int = 32
    dst: int = 16
    over: float = 2.0
    dmix: float = 1.0
    ps: tuple = (8, 8, 8, 8)
    st: int = -1
    K: int = 80
    T: int = 16
    R: int = 20
    a0: float = 0.3
    a1: float = 0.1
    l: float = 3.0
    nv: float = 0.7
    nug: float = 0.003
    taper: float = 1.0
    power: float = 0.4
    avg: int = 1
    keep: float = 1.0
    keepend: float = 1.0
    smix: float = 0.0
    mom: float = 0.0


def fill(problem: Problem, start: Array, spacing, p: Schedule, *, everywhere: bool) -> Array:
    known, data = problem.weights > 0, problem.data
    noise = problem.noise * problem.local_noise
    damaged = ~known.all(axis=0)
    v = start
    if p.nd and start.shape[1] == 1:
        pull = known * np.float32(p.over)
        for i, level in enumerate(np.geomspace(p.dhi, p.dlo + problem.noise, p.nd)):
            v = threshold_blocks(v + pull * (data - v), level, p.db, p.dst, grid_phase(problem, i), None if everywhere else damaged)
        v = start + np.float32(p.dmix) * (v - start)
        v = v + np.float32(p.keep) * known * (data - v)

    joint = 1 if (known == known[0]).all() else min(len(v), MOST_JOINT_CHANNELS)
    variance = np.where(known, p.nv * noise**2, np.inf)
    total, previous = 0, v
    for i, (side, share) in enumerate(zip(p.ps, np.geomspace(p.a0, p.a1, len(p.ps)), strict=True)):
        progress.report(i / len(p.ps))
        groups = groups_for(v.shape, spacing, side, p.R, joint)
        pad = groups.lattice.pad
        estimate = pad(v + np.float32(p.mom) * (v - previous))
        groups.find(
            estimate, tuple(max(1, s + p.st) for s in groups.patch), p.K, p.T, phase=grid_phase(problem, i),
            wanted=None if everywhere else window_sums(damaged, groups.patch),
        )
        prior = share * _prior(groups, spacing, v, joint, p.l)
        new = groups.lattice.inside(krige(groups, estimate, pad(data), pad(variance), prior, p.T, p.taper, p.power, p.nug))
        if i >= len(p.ps) - p.avg:
            total = total + new / np.float32(p.avg)
        previous, v = v, new + np.float32(p.keep) * known * (data - new)
    v = total if p.ps else v
    v = v + np.float32(p.smix) * (start - v)
    return problem.bounded(v + np.float32(p.keepend) * known * (data - v))


def _prior(groups: Groups, spacing, estimate: Array, joint: int, length):
    """A Matérn-3/2 covariance between a patch's pixels, correlated across joint channels."""
    positions = groups.steps * np.nan_to_num(spacing, posinf=1.0)
    distance = np.linalg.norm(positions[:, None] - positions, axis=2) * 3**0.5 / length
    correlation = np.eye(joint)
    if 1 < joint == len(estimate):
        slopes = np.concatenate(
            [(a[:, 2:] - a[:, :-2]).reshape(joint, -1) for a in (estimate.swapaxes(1, k) for k in (2, 3))], axis=1
        )
        covariance = np.einsum("ip,jp->ij", slopes, slopes, dtype=float) + 1e-12 * correlation
        correlation = covariance / np.sqrt(np.outer(*2 * [covariance.diagonal()]))
    return np.kron(correlation, (1 + distance) * np.exp(-distance))
