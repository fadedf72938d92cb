"""Find defects, and tell how far a restoration can be trusted. Nothing here needs napari."""

from napari_kreg.analysis.classical.baselines import baselines
from napari_kreg.analysis.damage.defects import Defect, describe_defects, find_defects
from napari_kreg.analysis.damage.stripes import (
    SharedStripes,
    Stripes,
    find_stripes,
    shared_stripes,
)
from napari_kreg.analysis.fills.check import FillCheck, check_fill, uncertainty
from napari_kreg.analysis.fills.drawing import add_grain, draws
from napari_kreg.analysis.fills.measurements import Measurements, measure
from napari_kreg.analysis.judging.judge import Judgement, judge, residual
from napari_kreg.analysis.judging.periods import resolution
from napari_kreg.analysis.judging.scores import Fit, Metrics, Scores, metrics
from napari_kreg.analysis.judging.sweeps import Sweep, sweep
from napari_kreg.analysis.judging.tally import Light
from napari_kreg.analysis.judging.verdicts import Verdict
from napari_kreg.analysis.selecting.likeness import Likeness
from napari_kreg.analysis.selecting.selection import Selection, select
from napari_kreg.resolve.measuring import by_name as _by_name

find_defects = _by_name(find_defects)
resolution = _by_name(resolution)
find_stripes = _by_name(find_stripes)
select = _by_name(select)

__all__ = [
    "Defect",
    "FillCheck",
    "Fit",
    "Judgement",
    "Light",
    "Likeness",
    "Measurements",
    "Metrics",
    "Scores",
    "Selection",
    "SharedStripes",
    "Stripes",
    "Sweep",
    "Verdict",
    "add_grain",
    "baselines",
    "check_fill",
    "describe_defects",
    "draws",
    "find_defects",
    "find_stripes",
    "judge",
    "measure",
    "metrics",
    "residual",
    "resolution",
    "select",
    "shared_stripes",
    "sweep",
    "uncertainty",
]
