import numpy as np
from napari_kreg.guides.data_step import DataStep, first_estimate
from napari_kreg.guides.cosine import threshold_blocks
from napari_kreg.guides.groups import Groups, window_sums
from napari_kreg.guides.kriging import krige


def automatic_guide(problem, choices, settings):
    x = first_estimate(problem, choices.spacing)
    if choices.goal == "invert":
        step = DataStep(problem)
        for i, level in enumerate(np.geomspace(0.12, max(problem.noise, 0.01), 6)):
            x = step(x, 0.3 * problem.noise**2 / level**2)
            x = threshold_blocks(x, 1.5 * level, 8, 2, (0, i, i))
        return x
    g = Groups(x.shape, (1, 10, 10), (0, 10, 10))
    L = g.lattice
    d = np.linalg.norm(g.steps[:, None] - g.steps, axis=2) * 3**0.5 / 3
    known = problem.weights > 0
    var = L.pad(np.where(known, 0 if choices.goal == "fill" else problem.noise**2, np.inf))
    wanted = window_sums(~known.all(0), g.patch) if choices.goal == "fill" else None
    e = L.pad(x)
    for i in range(1 if choices.quality == "fast" else 3):
        g.find(e, (1, 5, 5), 64, 6, wanted=wanted)
        e = krige(g, e, L.pad(problem.data), var, 0.3 * 0.6**i * (1 + d) * np.exp(-d), 6)
    return np.ascontiguousarray(L.inside(e))
