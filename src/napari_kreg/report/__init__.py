"""Reports: a result beside its raw image, with a verdict, as one HTML file or a PNG figure."""

from napari_kreg.report.entries import Entry, judge_file
from napari_kreg.report.pages import write_batch, write_report

__all__ = ["Entry", "judge_file", "write_batch", "write_report"]
