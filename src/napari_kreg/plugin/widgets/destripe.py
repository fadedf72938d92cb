"""The Destripe panel."""

from napari_kreg.plugin.widgets.forms.task import HORIZONTAL, VERTICAL, StripesForm
from napari_kreg.plugin.widgets.task_panel import TaskPanel

__all__ = ["HORIZONTAL", "VERTICAL", "DestripeWidget"]


class DestripeWidget(TaskPanel):
    """Remove stripes, wandering rows, amplifiers' offsets and ripple."""

    _name = "destripe"

    def _build(self) -> None:
        form = StripesForm(self.viewer, self._source)
        self.along = form.along
        self._assemble(form, self._leaving_out(), self._source.channels())
