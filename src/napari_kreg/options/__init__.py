"""The tables of options and tasks, from which every door takes its names, help and checks."""

from napari_kreg.instrument.camera import PoissonGaussian
from napari_kreg.method.options import QUALITIES, Expert
from napari_kreg.options.decorator import entry
from napari_kreg.options.table import CAMERA, EXPERT, OPTIONS, Option
from napari_kreg.options.tasks import TASKS

__all__ = [
    "CAMERA", "EXPERT", "OPTIONS", "QUALITIES", "TASKS", "Expert", "Option", "PoissonGaussian",
    "entry",
]  # fmt: skip
