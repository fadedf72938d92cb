"""Try several values of a setting, and hand the winner to the panel that made the result."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari import Viewer
from napari.layers import Layer

from napari_kreg.analysis.judging.sweeps import USUAL_VALUES
from napari_kreg.options import OPTIONS, TASKS
from napari_kreg.plugin.layers.comparison import reruns
from napari_kreg.plugin.layers.origins import origin_of, source_of
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.results import MakeLayer
from napari_kreg.plugin.widgets.fields import Choice, LayerChoice, Numbers, column

_NO_RESULT = "Run Inpaint, Deblur or another panel first: this redoes one of their results."
_EVERYDAY = [("Strength", "strength"), ("Quality", "quality"), ("Mask's growth", "mask_grow")]
_EXPERT = [("Weight (ρ)", "rho"), ("Kernel", "kernel"), ("Solver", "solver")]
_AREAS = [("The visible area", "visible"), ("The region", "region"), ("Everything", "all")]


class SweepForm:
    def __init__(self, viewer: Viewer, ticked: Callable[[], list[Layer]]) -> None:
        self._viewer, self._ticked = viewer, ticked
        self.result = LayerChoice(
            viewer,
            lambda layer: origin_of(layer) is not None,
            suggest=self._suggest,
            label="Result",
            tooltip="The restoration to redo, for a sweep and for the classical methods.",
        )
        self.parameter = Choice(choices=_EVERYDAY + _EXPERT, label="Vary")
        self.values = Numbers("Values", "Those to try, with commas between them.")
        self.rhos = Numbers("Values", "By default, five from 1/16 to 16 times the result's ρ.")
        self.area = Choice(choices=_AREAS, label="On", tooltip="A small part is done sooner.")
        self.form = column(self.result, self.parameter, self.values, self.rhos, self.area)
        self.rhos.changed.connect(self._turn_to_rho)

    def refresh(self) -> None:
        self.result.reset_choices()
        job = self.result.value and origin_of(self.result.value)
        fitting = [one for one in _EVERYDAY if not job or reruns.task_with(job, one[1])]
        self.parameter.offer(fitting + _EXPERT, self.parameter.value)
        self.rhos.visible = self.parameter.value == "rho"
        self.values.visible = has_numbers = self.parameter.value in ("strength", "mask_grow")
        self.values.show_automatic(USUAL_VALUES[self.parameter.value] if has_numbers else None)

    def job(self) -> Restoration:
        if self.result.value is None or (job := origin_of(self.result.value)) is None:
            raise ValueError(_NO_RESULT)
        return job

    def work(self, region: Layer | None) -> Callable[[], list[MakeLayer]]:
        """The sweep that the form describes, for a worker."""
        job, parameter, area = self.job(), self.parameter.value, self.area.value
        if area == "region" and region is None:
            raise ValueError("Choose a Region, or sweep on the visible area.")
        if area != "all" and (source := source_of(self.result.value)) in self._viewer.layers:
            job = reruns.on_part(job, source, self._viewer, region if area == "region" else None)
        field = {"rho": self.rhos, "strength": self.values, "mask_grow": self.values}.get(parameter)
        values = () if field is None else field.numbers()
        for value in values:
            OPTIONS[parameter].read(self.parameter.current_choice, value)
        layers = reruns.trial_layers if parameter in USUAL_VALUES else reruns.sweep_layers
        return lambda: layers(job, parameter, values or None)

    def _turn_to_rho(self, text: str) -> None:
        """For a script, which can fill in this field while it is hidden."""
        if text:
            self.parameter.value = "rho"

    def _suggest(self, results: list[Layer]) -> Layer | None:
        """A trial may be only a part of the image."""
        ticked = self._ticked()
        return min(results, key=lambda x: (reruns.is_trial(x), x not in ticked), default=None)


def hand_over(job: Restoration, source: Layer | None, viewer: Viewer, name: str) -> str:
    """Open the panel that made the job, with the job's settings. Returns what it says."""
    title = TASKS[job.panel].title if job.panel in TASKS else "Restore"
    panel: Any
    dock, panel = viewer.window.add_plugin_dock_widget("napari-kreg", title)
    if source in panel.image.choices:
        panel.image.value = source
    with tempfile.TemporaryDirectory() as folder:
        (job.reusable or job.recipe).save(path := Path(folder, "recipe.json"))
        panel.load_recipe(path)
    panel.status.say(said := f"{title} has the settings of “{name}”. Its Run uses them.")
    dock.show()
    dock.raise_()
    return said
