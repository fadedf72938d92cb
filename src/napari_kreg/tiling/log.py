"""What the tiles of one run record."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypedDict

from napari_kreg.instrument.psf_warning import psf_warning
from napari_kreg.instrument.survey import Survey
from napari_kreg.method.pipeline import Reconstruction
from napari_kreg.method.plan import Plan


class ConvergenceWarning(UserWarning):
    """A tile of a lazy result stopped at `max_iter`, before it reached `tol`."""


class Iteration(TypedDict):
    """One solver iteration. Each separately solved plane, tile or hole is a region."""

    region: int
    iteration: int
    objective: float
    residual: float
    distance: float
    seconds: float
    w_applications: int


@dataclass
class Log:
    """What the solves of one run recorded."""

    history: list[Iteration] = field(default_factory=list)
    converged: bool = True
    missing_pixels: int = 0
    surveys: dict[tuple[int, ...], Survey] = field(default_factory=dict)
    warned: bool = False

    def add(self, solved: Reconstruction) -> None:
        solution = solved.solution
        region = self.history[-1]["region"] + 1 if self.history else 0
        self.history.extend(Iteration(region=region, **step) for step in solution.history)
        self.converged &= solution.converged

    def psf_warning(self, surveys: Iterable[Survey], plan: Plan) -> str | None:
        """Once in a run, if the data contradict the PSF."""
        message = None if self.warned else psf_warning(surveys, plan.instrument)
        self.warned |= bool(message)
        return message

    def extend(self, other: "Log") -> None:
        first = self.history[-1]["region"] + 1 if self.history else 0
        self.history.extend({**step, "region": first + step["region"]} for step in other.history)
        self.converged &= other.converged
