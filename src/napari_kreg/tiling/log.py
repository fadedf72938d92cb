"""What the tiles of one run record."""

from dataclasses import dataclass, field

from napari_kreg.instrument.survey import Survey
from napari_kreg.method.checking import misfit_warning
from napari_kreg.method.pipeline import Reconstruction
from napari_kreg.method.plan import Plan
from napari_kreg.method.solvers.monitor import Step


class ConvergenceWarning(UserWarning):
    """A tile of a lazy result stopped at `max_iter`, before it reached `tol`."""


class Iteration(Step):
    """One solver iteration. Each separately solved plane, tile or hole is a region."""

    region: int


@dataclass
class Log:
    """What the solves of one run recorded."""

    history: list[Iteration] = field(default_factory=list)
    converged: bool = True
    missing_pixels: int = 0
    surveys: dict[tuple[int, ...], Survey] = field(default_factory=dict)
    misfit: float = 0.0  # the largest share of a tile that the model did not explain
    warned: set[str] = field(default_factory=set)  # of these subjects

    def add(self, solved: Reconstruction) -> None:
        history = [Iteration(region=0, **step) for step in solved.solution.history]
        self.extend(Log(history, solved.solution.converged, misfit=solved.misfit))

    def new_warnings(self, source: "Log", plan: Plan) -> list[str]:
        """What `source` has found, on subjects that this run has not yet warned of."""
        said = misfit_warning(source.misfit)
        for survey in reversed(source.surveys.values()):
            said |= survey.warnings(plan.instrument)
        new = [message for subject, message in said.items() if subject not in self.warned]
        self.warned |= said.keys()
        return new

    def extend(self, other: "Log") -> None:
        first = self.history[-1]["region"] + 1 if self.history else 0
        self.history.extend({**step, "region": first + step["region"]} for step in other.history)
        self.converged &= other.converged
        self.misfit = max(self.misfit, other.misfit)
