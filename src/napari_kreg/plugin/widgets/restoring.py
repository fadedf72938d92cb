"""The form and the workflow that the restoring panels share."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any, ClassVar

import napari
from magicgui.widgets import CheckBox, FloatSlider, PushButton, Widget
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_kreg.api.arguments import OPTIONS, TASKS
from napari_kreg.method.options import QUALITIES
from napari_kreg.plugin.layers import results
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.layers.wording import noise_found, percent
from napari_kreg.plugin.widgets.fields import Choice, Section, TextLine, column, described, row
from napari_kreg.plugin.widgets.forms.expert import ExpertForm
from napari_kreg.plugin.widgets.forms.mask import MaskForm
from napari_kreg.plugin.widgets.forms.noise import NoiseForm
from napari_kreg.plugin.widgets.forms.outcome import OutcomeForm
from napari_kreg.plugin.widgets.forms.source import NO_IMAGE, SourceForm
from napari_kreg.plugin.widgets.panel import Panel
from napari_kreg.plugin.widgets.preview import LivePreview
from napari_kreg.plugin.widgets.warm_up import warm_up
from napari_kreg.recipe import Recipe

_RECIPE_FILES = "Recipes (*.json);;All files (*)"


class RestoringPanel(Panel):
    """A subclass adds its task's fields, and calls `_assemble`."""

    _task: ClassVar[str]

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        self._source = SourceForm(self.viewer)
        self._mask = MaskForm(self.viewer, self._source.image, expected=self._task == "inpaint")
        self._noise = NoiseForm(TASKS[self._task])
        self._expert = ExpertForm(self.viewer, TASKS[self._task])
        self._preview = LivePreview(self.viewer, lambda: self._plan(copy=False), self._inputs)
        self.image, self.scope, self.mask = self._source.image, self._source.scope, self._mask.mask
        self.preview = self._preview.switch
        qualities = [(name.title(), name) for name in QUALITIES]
        self.quality = Choice(choices=qualities, value="balanced", **described("quality"))
        self.strength = FloatSlider(value=1, min=0.1, max=3, step=0.05, **described("strength"))
        self.use_frames = CheckBox(
            name="use_frames",
            text=OPTIONS["time_axis"].label,
            tooltip="Restore each frame of a time lapse with the help of the 16 nearest, wherever\n"
            "they show the same thing. What happens in one frame stays in that frame.",
        )
        self._hint = TextLine()
        self._extras = {
            results.GUIDE: CheckBox(
                text="Guide", tooltip="The first estimate, which shows the solver the edges."
            ),
            results.DIFFERENCE: CheckBox(
                text="Difference", tooltip="The result minus the image: red is brighter."
            ),
            results.MASK_USED: CheckBox(
                text="Mask used", tooltip="The pixels that were treated as missing."
            ),
        }
        if not TASKS[self._task].takes("guide"):
            del self._extras[results.GUIDE]
        self._all_blocks = CheckBox(
            text="Restore all of a large file now",
            tooltip="Otherwise the planes of a large file are restored as you browse them.",
        )
        self._sections: dict[str, Section] = {}
        self._mask.new.changed.connect(self.guarded(self._mask.add_empty))
        self._selection: Selection | None = None
        self._outcome = OutcomeForm(self)
        self.flip, self.save = self._outcome.flip, self._outcome.save
        self.all_channels, self.depth = self._source.all_channels, self._source.depth
        self.calibrate = self._source.calibrate
        self.calibrate.changed.connect(self.guarded(self._calibrate))
        self.rerun = PushButton(
            name="rerun",
            text="Update result",
            tooltip="Run again, and refresh the last result instead of adding a layer.",
        )
        self.starts_job(self.rerun, lambda: self._run(update=True))
        warm_up(self._task)

    def save_result(self, path: str | Path) -> None:
        """Start to save the latest result, with all its channels, as one file."""
        self._outcome.save_as(Path(path))

    def recipe(self) -> Recipe:
        """The form's settings, for the chosen image."""
        return self._recipe(self._source.selection())

    def save_recipe(self, path: str | Path) -> None:
        self.recipe().save(path)
        self.status.say(f"Saved the recipe as {Path(path).name}.")

    def load_recipe(self, path: str | Path) -> None:
        recipe = Recipe.load(path)
        if recipe.task != self._task:
            raise ValueError(f"This recipe is for the {TASKS[recipe.task].title} panel.")
        self.image.keep()
        self._show_recipe(recipe)
        message = f"Loaded {Path(path).name}."
        spacing = None if self.image.value is None else self._source.selection().spacing
        own = recipe.spacing
        differs = bool(own and spacing) and spacing not in (own, (own or ()) * recipe.spatial_ndim)
        if differs:
            message += f" Its pixel size is {own}; the layer's, {spacing}, is used."
        lacks_time = recipe.time_axis is not None and not (
            self._selection and self._selection.time_axis
        )
        if lacks_time:
            message += " It uses neighbouring frames, but no time axis is being worked on here."
        self.status.say(message, warning=differs or lacks_time)

    def _assemble(
        self, main: list[Widget], sections: list[Section], *, noise: tuple[Widget, ...] = ()
    ) -> None:
        takes = TASKS[self._task].takes
        self.buttons.insert(1, self.rerun)
        self.controls.insert(0, self.preview)
        self.controls.insert(1, self._preview.note)
        self.controls.insert(3, self._outcome.buttons)
        self._source.in_other_use = self._helpers
        shared = [getattr(self, name) for name in ("quality", "strength") if takes(name)]
        form = column(*self._source.fields, *[self.use_frames] * takes("time_axis"), *main, *shared)
        sections = [
            *sections,
            Section("Noise", *self._noise.fields, *noise),
            Section("Extra layers", *self._extras.values(), self._all_blocks),
            Section("Expert settings", *self._expert.fields),
            Section("Recipe", *self._recipe_buttons(), labels=False),
        ]
        sections = [section for section in sections if len(section.body)]
        self._sections = {section.title: section for section in sections}
        folded = column(*sections, labels=False)
        folded.native.layout().setSpacing(0)
        self.lay_out(form, self._hint, folded)
        self.follow(form, *(section.body for section in sections))

    def _refresh(self) -> None:
        self._source.refresh()
        self._selection = self._source.selection_if_valid()
        self._mask.refresh(self._selection)
        if TASKS[self._task].takes("time_axis"):
            self.use_frames.visible = bool(self._selection and self._selection.time is not None)
        self._noise.refresh()
        self._job_changed()
        self._hint.say(NO_IMAGE if self.image.value is None else self._advice())
        self._preview.schedule()

    def _job_changed(self) -> None:
        self._outcome.refresh()
        self.rerun.enabled = not self.busy and self._outcome.shown.is_of(self.image.value)

    def _on_layers_change(self, event: Any) -> None:
        if event.type == "inserted" and self._source.follow_new(event.value):
            self.mask.suggest_again()
        if event.type == "removed":
            self._outcome.shown.uncover()
        super()._on_layers_change(event)

    def _calibrate(self) -> None:
        self._source.take_calibration()
        self._refresh_once()
        self.status.say("The layer now has the pixel size and the axes of its file.")

    def _helpers(self) -> list[Any]:
        """The inputs that are neither the image nor one of its channels."""
        channels = self._source.other_layers.value
        return [layer for layer in self._inputs()[1:] if layer not in channels]

    def _advice(self) -> str:
        """What a new user should do next, if that is not simply to press Run."""
        return ""

    def _inputs(self) -> list[Any]:
        others = self._source.other_layers.value
        return [self.image.value, self.mask.value, self._expert.guide.value, *others]

    def _task_settings(self, selection: Selection) -> dict[str, Any]:
        raise NotImplementedError

    def _recipe(self, selection: Selection) -> Recipe:
        settings = {
            "quality": self.quality.value,
            "strength": self.strength.value,
            "alpha": selection.alpha,
            "spacing": selection.spacing,
            "time_axis": selection.time_axis if self.use_frames.value else None,
            **selection.axes(),
            **self._mask.settings(),
            **self._noise.settings(),
            **self._expert.settings(),
        }
        taken = {name: value for name, value in settings.items() if TASKS[self._task].takes(name)}
        return Recipe(task=self._task, **taken | self._task_settings(selection))

    def _show_recipe(self, recipe: Recipe) -> None:
        self.quality.value = recipe.quality
        self.use_frames.value = recipe.time_axis is not None
        self.strength.min = min(self.strength.min, recipe.strength)
        self.strength.max = max(self.strength.max, recipe.strength)
        self.strength.value = recipe.strength
        for form in (self._source, self._mask, self._noise, self._expert):
            form.load(recipe)

    def _plan(self, *, copy: bool = True) -> Restoration:
        selection = self._source.selection()
        self.image.keep()
        marks, guide = self._mask.marks(copy=copy), self._expert.guide_layer()
        return Restoration(selection, self._recipe(selection), marks, guide)

    def _wanted_extras(self) -> set[str]:
        return {name for name, box in self._extras.items() if box.value}

    def _run(self, *, update: bool = False) -> None:
        job, extras, all_blocks = self._plan(), self._wanted_extras(), self._all_blocks.value
        self.preview.value = False
        mask, started = self.mask.value, time.perf_counter()

        def show(output: results.Output) -> str:
            seconds = time.perf_counter() - started
            self._outcome.shown.show(job, output, mask, update=update)
            self._job_changed()
            return self._report(job, output, seconds, extras)

        self.start(lambda: results.restore(job, extras, all_blocks=all_blocks), show)

    def _report(
        self, job: Restoration, output: results.Output, seconds: float, extras: set[str]
    ) -> str:
        settings = output.result.settings
        self._noise.show_chosen(settings)
        self._expert.show_chosen(settings)
        later = ["The other planes are restored as you browse them."] * output.on_demand
        noise = noise_found(settings, job.selection)
        share = [f"That is {percent(output.filled)} of the image."] if output.filled else []
        hidden = [f"Click the eye of a layer to see: {', '.join(sorted(extras))}."] * bool(extras)
        dimmed = ["Its peaks are brighter, so its contrast limits are wider."] * output.dimmed
        helped = ["Neighbouring frames were used."] * (job.recipe.time_axis is not None)
        remarks = [*share, *helped, *dimmed, *noise, *self._remarks(job), *later, *hidden]
        return " ".join([self._summary(settings, seconds), *remarks])

    def _remarks(self, job: Restoration) -> list[str]:
        return []

    def _summary(self, settings: dict[str, Any], seconds: float) -> str:
        return f"Done in {seconds:.1f} s."

    def _closed(self) -> None:
        super()._closed()
        self.preview.value = False

    def _recipe_buttons(self) -> list[Widget]:
        save = PushButton(text="Save…", tooltip="Save the settings for later, or for a batch run.")
        load = PushButton(text="Load…", tooltip="Take the settings from a saved recipe.")
        copy = PushButton(text="Copy Python call", tooltip="Code that gives the same result.")
        save.changed.connect(self.guarded(self._ask_to_save))
        load.changed.connect(self.guarded(self._ask_to_load))
        copy.changed.connect(self.guarded(self._copy_call))
        return [row(save, load, copy)]

    def _ask_to_save(self) -> None:
        self.recipe()  # find a mistake in the form before asking for a name
        path, _ = QFileDialog.getSaveFileName(
            self.native, "Save recipe", f"{self._task}.json", _RECIPE_FILES
        )
        if path:
            self.save_recipe(path)
            self._mention_guide()

    def _ask_to_load(self) -> None:
        path, _ = QFileDialog.getOpenFileName(self.native, "Load recipe", "", _RECIPE_FILES)
        if path:
            self.load_recipe(path)

    def _copy_call(self) -> None:
        clipboard = QApplication.clipboard()
        assert clipboard is not None
        clipboard.setText(self.recipe().python_call())
        self.status.say("Copied the Python call.")
        self._mention_guide()

    def _mention_guide(self) -> None:
        if self._expert.guide.value is not None:
            self.status.say(f"{self.status.value} The guide layer is not part of it.", warning=True)
