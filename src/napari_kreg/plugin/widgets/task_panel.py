"""A panel for one task."""

from collections.abc import Sequence

from magicgui.widgets import Widget

from napari_kreg.options import TASKS
from napari_kreg.plugin.layers.results import GUIDE
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.widgets.fields import Section, checkbox, column
from napari_kreg.plugin.widgets.forms.task import TaskForm
from napari_kreg.plugin.widgets.jobs import warm_up
from napari_kreg.plugin.widgets.restoring import RestoringPanel
from napari_kreg.recipe import Recipe


class TaskPanel(RestoringPanel):
    """A subclass is named after its task. Its `_build` makes the form, and calls `_assemble`."""

    def _assemble(self, form: TaskForm, *sections: Section, first: Sequence[Widget] = ()) -> None:
        self._form, self._forms = form, {form.task: form}
        self.quality, self.strength, self.use_frames = form.quality, form.strength, form.use_frames
        self._noise, self._expert = form.noise, form.expert
        if TASKS[form.task].takes("guide"):
            tip = "The first estimate, which shows the solver the edges."
            self._extras = {GUIDE: checkbox("Guide", tip), **self._extras}
        self._lay_out_with(
            column(*self._source.fields, *form.fields(*first)),
            *sections,
            Section("Region", self.region),
            Section("Noise", *form.noise.fields),
            self._extras_section(),
            Section("Expert settings", *form.expert.fields),
            Section("Recipe", self._recipes.buttons, self.apply_to_folder, labels=False),
        )
        warm_up(form.task)

    def _leaving_out(self) -> Section:
        return Section("Leave out pixels", self._mask.chooser, *self._mask.option_fields)

    def _recipe(self, selection: Selection) -> Recipe:
        return self._form.recipe(selection, **self._mask.settings())

    def _reusable(self, selection: Selection) -> Recipe:
        return self._form.reusable(self._recipe(selection), selection)

    def _show_recipe(self, recipe: Recipe) -> None:
        if recipe.task != self._name:
            first, *later = recipe.each_step
            title = TASKS[first.task].title if first.task in TASKS and not later else "Restore"
            raise ValueError(f"This recipe is for the {title} panel.")
        for form in (self._source, self._mask, self._form):
            form.load(recipe)
