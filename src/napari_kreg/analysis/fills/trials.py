"""Hide known pixels, and see what a job's fill and the simulations make of them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from napari_kreg.analysis.fills.hiding import choose_hidden
from napari_kreg.analysis.fills.holes import Holes, Surroundings
from napari_kreg.analysis.fills.scatter import Scatter, Tried, scatters
from napari_kreg.analysis.fills.sightings import Sightings
from napari_kreg.options import TASKS
from napari_kreg.resolve import Job
from napari_kreg.resolve.companions import spread
from napari_kreg.resolve.measuring import read_job
from napari_kreg.runtime.dtypes import cast
from napari_kreg.solving.tiles import solve

REPAIRING = ("region", "masked", "blend")  # keywords of `inpaint` that are no part of its solve


class Trial(NamedTuple):
    """One round in one channel of a window."""

    channel: int
    hidden: np.ndarray
    scatter: Scatter
    errors: np.ndarray
    """A row for each hidden pixel: of the fill, and of the simulations' mean."""


class Trials:
    """The fill is a black box here, so a better one gets narrower error bars by itself."""

    def __init__(self, job: Job) -> None:
        self.scene = job.scene.in_planes()
        self.holes = Holes(self.scene)
        self.sightings = Sightings(job)
        keywords = {*TASKS["inpaint"].keywords} - {"mask", "progress", "time_axis", *REPAIRING}
        self._options = {name: job.step[name] for name in keywords & job.step.options.keys()}
        self._images = {
            name: spread(laid, job.scene.axes.shape).reshape(self.scene.axes.shape)
            for name, laid in (("guide", job.guide), ("noise", job.sigmas))
            if laid is not None
        }

    def run(self, window: Surroundings, used: np.ndarray, rng: np.random.Generator) -> list[Trial]:
        """`used` are the pixels that earlier rounds hid. It gains those of this one."""
        hidden = choose_hidden(window, used, rng)
        used |= hidden
        if not hidden.any():
            return []
        unknown, layout = window.missing | hidden, self.holes.layout
        options: dict[str, Any] = self._options | {"spacing": self.holes.spacing}
        options |= {"channel_axis": 0, "spatial_axes": tuple(range(1, hidden.ndim))}
        options |= {k: np.array(layout.frame(v, window.index)) for k, v in self._images.items()}
        filled = solve(read_job("inpaint", window.values, unknown, **options)).image
        found = []
        for c, scatter in scatters(window.values, unknown, hidden, rng).items():
            errors = self.errors(window.values[c, hidden[c]], filled[c, hidden[c]], scatter.mean)
            found.append(Trial(c, hidden[c], scatter, errors))
        return found

    def errors(self, truth: np.ndarray, *fills: np.ndarray) -> np.ndarray:
        return cast(np.column_stack(fills), self.holes.image.dtype) - truth[:, None]


def in_channel(channel: int, trials: Iterable[Trial]) -> Tried:
    return [(trial.scatter, trial.errors) for trial in trials if trial.channel == channel]


def checked_keywords(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := options.keys() - TASKS["inpaint"].keywords:
        raise TypeError(f"{min(unknown)} is no keyword of inpaint: check its spelling.")
    return options
