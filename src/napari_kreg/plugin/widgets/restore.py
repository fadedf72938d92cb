"""The Restore panel: it looks at an image, ticks the steps that it needs, and runs them all."""

from dataclasses import replace
from typing import Any

from magicgui.widgets import CheckBox, Widget

from napari_kreg.options.tasks import TITLES
from napari_kreg.plugin.layers.geometry import displayed_axes
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.widgets.fields import Box, Section, TextLine, column, when_destroyed
from napari_kreg.plugin.widgets.forms.blur import BlurForm
from napari_kreg.plugin.widgets.forms.preparing import FlatForm
from napari_kreg.plugin.widgets.forms.task import StripesForm, TaskForm
from napari_kreg.plugin.widgets.jobs import Job, Outcome, warm_up
from napari_kreg.plugin.widgets.restoring import RestoringPanel
from napari_kreg.recipe import Recipe, reuse, suggestion

# In the order in which they run.
_STEPS = {
    "flat-field": "Take out the camera's offset and uneven light, measured or estimated.",
    "find-defects": "Mark hot and dead pixels and bad lines, which are then filled.",
    "inpaint": "Fill the defects, and whatever you paint over.",
    "destripe": "Remove stripes, wandering rows, amplifiers' offsets and ripple.",
    "denoise": "Remove the noise that is measured in the image.",
    "deblur": "Deconvolve. This removes the noise too.",
    "superresolve": "Restore on finer pixels. This removes the noise too.",
}
_DENOISING = ("denoise", "deblur", "superresolve")


class RestoreWidget(RestoringPanel):
    """`steps` has each step's tick, by its task."""

    _name = "restore"

    def _build(self) -> None:
        viewer, source = self.viewer, self._source
        fill, *fill_sections = self._fill_form()
        self._flat = FlatForm(self, source, self._camera_axes)
        blurs = {task: BlurForm(self, source, task) for task in ("deblur", "superresolve")}
        self._preparing: dict[str, Any] = {"flat-field": self._flat, "find-defects": self._defects}
        self._forms = {
            "inpaint": fill,
            "destripe": StripesForm(viewer, source),
            "denoise": TaskForm(viewer, source, "denoise"),
            **blurs,
        }
        self.steps = {task: CheckBox(name="step", tooltip=tip) for task, tip in _STEPS.items()}
        self.findings = TextLine(name="findings")
        self.suggest = self.button(
            "Tick the suggested steps", "", self._tick_suggested, visible=False
        )
        self._looking: Job | None = None
        self._looked_at: Any = None
        self._suggested: set[str] | None = None
        self._last_mask: Any = None
        self._is_ticked_by_hand = self._is_loaded = self._runs_next = False

        fields = {task: form.fields for task, form in self._preparing.items()}
        for task, form in self._forms.items():
            first, more = (self._mask.fields, fill_sections) if form is fill else ((), ())
            fields[task] = [column(*form.fields(*first)), *more, *self._folded(form)]
        sections = []
        for task, tick in self.steps.items():
            tick.text = ""  # the section has the title, and magicgui would show the name
            tick.native.setAccessibleName(TITLES[task])
            tick.changed.connect(self._on_tick)
            labels = task in self._preparing
            sections.append(Section(TITLES[task], *fields[task], labels=labels, tick=tick))
            sections[-1].header.tooltip = tick.tooltip
        when_destroyed(self, self._drop_look)
        self._lay_out_with(
            Box(column(*source.fields), self.findings, self.suggest),
            *sections,
            Section("Region", self.region),
            source.channels(),
            self._extras_section(),
            Section("Recipe", self._recipes.buttons, labels=False),
            self.apply_to_folder,
        )

    @property
    def busy(self) -> bool:
        return super().busy or self._looking is not None

    def _folded(self, form: TaskForm) -> list[Widget]:
        expert = [field for field in form.expert.fields if field is not form.expert.guide]
        sections = [Section("Noise", *form.noise.fields), Section("Expert settings", *expert)]
        own = [form.channel_psfs.container] if isinstance(form, BlurForm) else []
        return [*own, *(section for section in sections if len(section.body))]

    def _ticked(self) -> list[str]:
        return [task for task, tick in self.steps.items() if tick.value]

    def _forms_in_use(self) -> list[TaskForm]:
        return [form for task, form in self._forms.items() if self.steps[task].value]

    def _refresh(self) -> None:
        super()._refresh()
        if (mask := self.mask.value) is not self._last_mask and mask is not None:
            self._tick([*self._ticked(), "inpaint"])
        self._last_mask = mask
        self._look_if_new()
        self.suggest.visible = self._suggested is not None and self._wanted() != {*self._ticked()}
        for task in self._forms.keys() & self._ticked():
            warm_up(task)

    def _advice(self) -> str:
        first, *later = [task for task in self._ticked() if task in _DENOISING] or [""]
        if not later:
            return ""
        return (
            f"{TITLES[later[-1]]} removes the noise itself, and works best on raw data: untick "
            f"{TITLES[first]}."
        )

    def _look_if_new(self) -> None:
        selection = self._selection
        key = selection and (
            [s.layer for s in selection.sources],
            selection.letters,
            selection.channel,
            [id(s.data) for s in selection.sources],
            tuple(selection.placement.scale),
            id(self.mask.value),
        )
        if key == self._looked_at:
            return
        is_other_image = not (key and self._looked_at and set(key[0]) & set(self._looked_at[0]))
        self._looked_at, self._suggested = key, None
        self._stop_looking()
        self.findings.say("")
        if selection is None:
            return
        if is_other_image and not self._is_loaded:
            self._is_ticked_by_hand = False
            self._tick(self._wanted())
        try:
            marks = None if self._mask.invert.value else self._mask.marks()
        except ValueError:  # the mask's own note says why
            marks = None

        def look() -> suggestion.Findings:
            image = selection.as_file()
            return suggestion.look(image, selection.mask_array(marks, image.data))

        self.findings.say("Looking at the image…")
        self._looking = Job(look, self._show_findings)

    def _show_findings(self, outcome: Outcome) -> None:
        self._looking = None
        if outcome.error is None:
            self.findings.say(outcome.value.words)
            self._suggested = {step.task for step in outcome.value.recipe.steps}
            if not self._is_ticked_by_hand:
                self._tick(self._wanted())
        else:
            self.findings.say(f"No steps can be suggested. {outcome.error}", warning=True)
        self._refresh_once()
        if self._runs_next:
            self._stop_looking()
            self.guarded(self._run)()

    def _wanted(self) -> set[str]:
        return (self._suggested or set()) | ({"inpaint"} if self.mask.value is not None else set())

    def _tick(self, tasks: Any) -> None:
        for task, tick in self.steps.items():
            with tick.changed.blocked():  # it is not done by hand
                tick.value = task in tasks

    def _tick_suggested(self) -> None:
        self._is_ticked_by_hand = self._is_loaded = False
        self._tick(self._wanted())
        self._refresh_once()

    def _on_tick(self) -> None:
        self._is_ticked_by_hand = True
        self._refresh_once()

    def _drop_look(self) -> None:
        if self._looking is not None:
            self._looking.cancel()

    def _stop_looking(self) -> None:
        self._drop_look()
        if self._runs_next:
            self.run.enabled = self.job is None
        self._looking, self._runs_next = None, False

    def _masks(self) -> list[Any]:
        return super()._masks() if self.steps["inpaint"].value else []

    def _camera_axes(self, selection: Selection) -> dict[str, Any]:
        layer = self.image.value
        plane = sorted(a - layer.ndim - layer.rgb for a in displayed_axes(layer, self.viewer)[-2:])
        return selection.axes() | {"spatial_axes": plane, "alpha": selection.alpha}

    def _plan(self, *, copy: bool = True) -> Restoration:
        is_estimated = self.steps["flat-field"].value and self._flat.estimate.value
        flat = self._flat.estimated().frame if is_estimated else None
        return replace(super()._plan(copy=copy), flat=flat)

    def _each(self, selection: Selection) -> list[Any]:
        ticked = self._ticked()
        if not ticked:
            raise ValueError("No step is ticked: tick one, or unfold Inpaint and paint a mask.")
        if "find-defects" in ticked and not {"inpaint", *_DENOISING} & set(ticked):
            raise ValueError("Find defects only marks them: tick Inpaint too, which fills them.")
        axes = self._camera_axes(selection)
        return [
            self._preparing[task].step(**axes)
            if task in self._preparing
            else self._forms[task].recipe(
                selection, **self._mask.settings() if task == "inpaint" else {}
            )
            for task in ticked
        ]

    def _recipe(self, selection: Selection) -> Recipe:
        """One task alone runs as in its own panel, whose preview follows the brush faster."""
        steps = self._each(selection)
        return steps[0] if len(steps) == 1 and isinstance(steps[0], Recipe) else Recipe(steps=steps)

    def _reusable(self, selection: Selection) -> Recipe:
        letters, steps = selection.array_letters, []
        is_evident = selection.channel is None or self._source.names_its_channels
        for step in self._each(selection):
            if isinstance(step, Recipe):
                step = self._forms[step.task].reusable(step, selection)
            else:
                step = step.replace(**reuse.named_axes(dict(step), letters))
            steps.append(reuse.as_step(step, letters, channel_is_evident=is_evident))
        return Recipe(steps=steps)

    def _show_recipe(self, recipe: Recipe) -> None:
        tasks = [step.task for step in recipe.each_step]
        if tasks != [task for task in _STEPS if task in tasks]:
            raise ValueError(
                f"This panel runs each step once and in its own order, but the recipe has "
                f"{', '.join(tasks)}: run it with “napari-kreg run”."
            )
        solved = [step for step in recipe.each_step if step.task in ("inpaint", *_DENOISING)]
        if len({step.spatial_ndim for step in solved}) > 1:
            raise ValueError(
                "This panel restores planes or volumes, but the recipe does both: run it with "
                "“napari-kreg run”."
            )
        for step in solved[:1]:
            self._source.load(step)
            self._mask.load(step)
        for step in recipe.each_step:
            (self._preparing | self._forms)[step.task].load(step)
        self._is_ticked_by_hand = self._is_loaded = True
        self._tick(tasks)
        self._refresh_once()

    def _run(self, *, update: bool = False) -> None:
        if self._looking is not None and not self._is_ticked_by_hand:
            self._runs_next, self.run.enabled = True, False
            self.status.say("The steps will run as soon as they are known.")
            return
        super()._run(update=update)

    def _closed(self) -> None:
        self._stop_looking()
        super()._closed()
