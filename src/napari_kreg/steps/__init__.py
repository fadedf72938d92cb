"""Running jobs: one, or each on the result of the one before."""

from napari_kreg.steps.running import chained, run, run_all

__all__ = ["chained", "run", "run_all"]
