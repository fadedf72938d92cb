"""The Denoise panel."""

from napari_kreg.plugin.widgets.forms.task import TaskForm
from napari_kreg.plugin.widgets.task_panel import TaskPanel


class DenoiseWidget(TaskPanel):
    """Remove the noise that is measured in the image."""

    _name = "denoise"

    def _build(self) -> None:
        form = TaskForm(self.viewer, self._source, self._name)
        self._assemble(form, self._leaving_out(), self._source.channels())
