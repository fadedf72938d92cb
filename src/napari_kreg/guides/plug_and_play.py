"""The guide for blur, decimation and general operators: accelerated half-quadratic splitting.

Data steps alternate with a denoiser whose level falls: first the cheap cosine one, then the
low-rank one.
"""

from dataclasses import dataclass

import numpy as np

from napari_kreg.guides.cosine import threshold_blocks
from napari_kreg.guides.data_step import DataStep
from napari_kreg.guides.geometry import MOST_JOINT_CHANNELS, grid_phase, groups_for
from napari_kreg.guides.low_rank import project_groups
from napari_kreg.operators import Problem
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array


@dataclass(frozen=True)
class Schedule:
    nd: int = 6
    dhi: float = 0.8
    dlo: float = 0.025
    dlam: float = 0.74
    dmom: float = 0.4
    ds: int = 2
    n: int = 12
    hi: float = 0.16
    lo: float = 0.053
    e: float = 0.42
    lam: float = 0.76
    lam2: float = 1.2
    le: float = 0.0
    beta: float = -0.25
    mom: float = 0.58
    ps: tuple = (6,)
    st: int = 0
    K: int = 24
    R: int = 11
    every: int = 3
    sharpen: int = 1
    taper: float = 0.3
    power: float = 0.2
    avg: int = 1
    a: float = 0.8
    b: float = 3.0
    da: float = 0.8
    db: float = 3.0
    mm: float = -0.5


def refine(problem: Problem, start: Array, spacing: tuple[float, ...], p: Schedule) -> Array:
    data_step = DataStep(problem)
    typical = np.sqrt(np.mean(problem.local_noise**2, axis=(1, 2, 3), keepdims=True))
    noise = problem.noise * typical
    gain = (noise / 0.025) ** p.e
    local = problem.local_noise / typical
    v = previous = start
    for i, level in enumerate(np.geomspace(p.dhi, p.dlo * gain, p.nd)):
        ahead = v + np.float32(p.dmom * (i > 1)) * (v - previous)
        mu = (p.dlam * (noise / level) ** 2 * gain**p.le).astype(np.float32)
        x = data_step(ahead, mu)
        level = np.hypot(p.da * level, p.db * noise * data_step.noise_gain(mu))
        previous, v = v, threshold_blocks(x, level * local, 8, p.ds, grid_phase(problem, i))
        v = problem.bounded(v)
    previous, u, total = v, np.zeros_like(v), 0
    joint = min(len(v), MOST_JOINT_CHANNELS)
    levels = np.geomspace(p.hi * gain, p.lo * gain, p.n)
    for i, (level, lam) in enumerate(zip(levels, np.geomspace(p.lam, p.lam2, p.n), strict=True)):
        progress.report(i / p.n)
        ahead = v + np.float32(p.mom) * (v - previous)
        mu = (lam * (noise / level) ** 2 * gain**p.le).astype(np.float32)
        x = data_step(ahead - u, mu)
        level = np.hypot(p.a * level, p.b * noise * data_step.noise_gain(mu))
        if i % p.every == 0:
            groups = groups_for(v.shape, spacing, p.ps[i // p.every % len(p.ps)], p.R, joint)
            pad = groups.lattice.pad
            stride = tuple(max(1, s + p.st) for s in groups.patch)
            groups.find(pad(v + np.float32(p.mm) * (x - v)), stride, p.K, 0, phase=grid_phase(problem, i // p.every))
        z = x + u
        size = (len(groups.pixels) ** 0.5 + p.K**0.5) / p.K**0.5 / (1 + (36 / 28) ** 0.5)
        out = project_groups(groups, pad(z), pad(np.broadcast_to(level * size * local, v.shape)), p.sharpen, p.taper, p.power)
        previous, v = v, problem.bounded(np.ascontiguousarray(groups.lattice.inside(out)))
        u = np.float32(p.beta) * (z - v)
        if i >= p.n - p.avg:
            total = total + v / np.float32(p.avg)
    return total if p.n else v
