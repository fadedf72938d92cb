"""The workflow that the restoring panels share: from an image and a form to new layers."""

import time
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import napari
import numpy as np
from magicgui.widgets import Container, Widget
from napari.layers import Image

from napari_kreg.plugin.layers.display import details_of, set_visible
from napari_kreg.plugin.layers.masks import LayerMask, outline
from napari_kreg.plugin.layers.origins import is_synthetic
from napari_kreg.plugin.layers.psfs import micrometres, with_own_estimates
from napari_kreg.plugin.layers.restoration import GuideLayer, Restoration
from napari_kreg.plugin.layers.results import DIFFERENCE, MASK_USED, UNCERTAINTY, Output, restore
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.layers.wording import noise_found, summary
from napari_kreg.plugin.widgets.fields import Box, Section, TextLine, checkbox
from napari_kreg.plugin.widgets.forms.blur import BlurForm
from napari_kreg.plugin.widgets.forms.checks import ChecksForm
from napari_kreg.plugin.widgets.forms.mask import MaskForm
from napari_kreg.plugin.widgets.forms.outcome import OutcomeForm
from napari_kreg.plugin.widgets.forms.preparing import DefectsForm
from napari_kreg.plugin.widgets.forms.recipes import RecipesForm
from napari_kreg.plugin.widgets.forms.source import NO_IMAGE, SourceForm
from napari_kreg.plugin.widgets.forms.task import FillForm, TaskForm
from napari_kreg.plugin.widgets.forms.wand import WandForm
from napari_kreg.plugin.widgets.panel import Panel
from napari_kreg.plugin.widgets.preview import LivePreview
from napari_kreg.recipe import FindDefects, Recipe, Select
from napari_kreg.recipe.records import recipe_in


class RestoringPanel(Panel):
    """In `_build`, a subclass makes its `_forms`, one for each task, and calls `_lay_out_with`."""

    _name: ClassVar[str]
    _forms: dict[str, TaskForm]
    _checks: ChecksForm | None = None

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        volumes = self._name not in ("superresolve", "destripe")
        self._source = SourceForm(self.viewer, panel=self._name, volumes=volumes)
        expected = self._name in ("inpaint", "restore")
        self._mask = MaskForm(self.viewer, self._source.image, expected=expected)
        self._preview = LivePreview(self.viewer, self._plan_preview, self._inputs)
        self.image, self.scope, self.mask = self._source.image, self._source.scope, self._mask.mask
        self.region, self.preview = self._mask.region, self._preview.switch
        self._hint, self.kept = TextLine(), TextLine(name="kept")
        self._last_image: tuple[weakref.ref[Any], str] | None = None
        self._kept_from: tuple[str, set[str]] = ("", set())
        self._extras = {
            DIFFERENCE: checkbox("Difference", "The result minus the image: red is brighter."),
            MASK_USED: checkbox("Mask used", "The pixels that were treated as missing."),
        }
        tooltip = "Otherwise the planes of a large file are restored as you browse them."
        self._all_blocks = checkbox("Restore all of a large file now", tooltip)
        self._sections: dict[str, Section] = {}
        self._mask.new.changed.connect(self.guarded(self._pick_up_brush))
        self._wand = WandForm(self, self._source, self._mask, self._show_healing)
        if expected:
            self._mask.chooser.append(self._wand.switch)
            self._mask.fields.insert(1, self._wand.fields)
            self.wand, self.select_alike = self._wand.switch, self._wand.alike
        self._selection: Selection | None = None
        self._outcome = outcome = OutcomeForm(self)
        self._recipes = RecipesForm(self, self._name)
        self.flip, self.save, self.report = outcome.flip, outcome.save, outcome.report
        self.apply_to_folder = self._recipes.apply_to_folder
        self.all_channels, self.depth = self._source.all_channels, self._source.depth
        self.calibrate = self._source.calibrate
        self.calibrate.changed.connect(self.guarded(self._calibrate))
        self.preview.changed.connect(self._on_preview)
        tooltip = "Run again, and refresh the last result instead of adding a layer."
        update = partial(self._run, update=True)
        self.rerun = self.job_button("Update result", tooltip, update, name="rerun")
        self._build()

    def save_result(
        self, path: str | Path, *, imagej: bool = False, in_16_bits: bool = False
    ) -> None:
        """Start to save the latest result, with all its channels, as one file."""
        self._outcome.save_as(Path(path), "imagej" if imagej else None, in_16_bits=in_16_bits)

    def recipe(self) -> Recipe:
        """The form's settings, for the chosen image."""
        return self._recipe(self._source.selection())

    def save_recipe(self, path: str | Path) -> None:
        """What was automatic is left to each image that the recipe meets."""
        self.spare_originals(path)
        self._for_other_images().save(path)
        said = [f"Saved the recipe as {Path(path).name}.", *map(self._wand.left_out, self._masks())]
        self.status.say(" ".join(filter(None, [*said, self.left_out])), warning=bool(self.left_out))

    def load_recipe(self, path: str | Path) -> None:
        """From a recipe, or from a result that was saved."""
        recipe = recipe_in(Path(path), self._name)
        self.image.keep()
        learnt = [step for step in recipe.each_step if isinstance(step, Select)]
        if len(learnt) == 1 and "inpaint" in self._forms:
            steps = [step for step in recipe.each_step if step not in learnt]
            self._show_recipe(steps[0] if len(steps) == 1 else Recipe(steps=steps))
            self._wand.load(learnt[0])
        else:
            self._show_recipe(recipe)
        doubts = dict.fromkeys(d for step in recipe.each_step for d in self._doubts_about(step))
        self.status.say(" ".join([f"Loaded {Path(path).name}.", *doubts]), warning=bool(doubts))

    def for_folder(self) -> tuple[Recipe, str]:
        """The recipe for other files, and a sentence on the layers that it leaves out.

        Defects that were found in this image are looked for in each file.
        """
        recipe, masks = self._for_other_images(), self._masks()
        found = [x for x in masks if "find_defects" in details_of(x) and "inpaint" in self._forms]
        steps = list(recipe.each_step)
        if found and not any(isinstance(step, FindDefects) for step in steps):
            at, fill = next((i, step) for i, step in enumerate(steps) if step.task == "inpaint")
            steps.insert(at, FindDefects(**details_of(found[-1])["find_defects"], **_axes_of(fill)))
            recipe = Recipe(steps=steps)
        said = [
            self._wand.left_out(x)
            or f"The marks in “{x.name}” are not used: save them, and choose them as masks."
            for x in masks
            if x not in found
        ]
        return recipe, " ".join([*said[:1], self.left_out]).strip()

    @property
    def left_out(self) -> str:
        """A sentence on the layers, other than masks, that a recipe cannot hold."""
        said = ["The guide layer is not part of it."] * (self._guide() is not None)
        return " ".join(said + ["The region is not part of it."] * (self.region.value is not None))

    def _for_other_images(self) -> Recipe:
        """The wand's step comes first, since it learnt on the image as it is."""
        recipe, learnt = self._reusable(self._source.selection()), self._wand.step()
        if learnt is None or not self._masks():
            return recipe
        fill = next(step for step in recipe.each_step if step.task == "inpaint")
        spatial = fill.spatial_axes or ("ZYX" if fill.volume else None)
        axes = _axes_of(fill) | {"spatial_axes": spatial}
        return Recipe(steps=[learnt.replace(**axes), *recipe.each_step])

    def _build(self) -> None:
        raise NotImplementedError

    def _recipe(self, selection: Selection) -> Recipe:
        raise NotImplementedError

    def _reusable(self, selection: Selection) -> Recipe:
        raise NotImplementedError

    def _show_recipe(self, recipe: Recipe) -> None:
        raise NotImplementedError

    def _doubts_about(self, step: Any) -> list[str]:
        selection, doubts = self._selection, []
        if not isinstance(step, Recipe) or selection is None:
            return []
        asked, used = step.spacing, selection.spacing
        if asked and used not in (asked, asked * step.spatial_ndim):
            doubts.append(f"Its pixel size is {asked}; the layer's, {used}, is used.")
        fixed = filter(None, (getattr(psf, "pixel_size_um", None) for psf in step.psfs.values()))
        own = micrometres(self.image.value, selection.spatial[-1:])
        if own and not np.allclose([size[-1] for size in fixed], own, rtol=0.02):
            doubts.append("It fixes the optics' pixel size: empty “Pixel (µm)” to use the layer's.")
        if step.time_axis is not None and not selection.time_axis:
            doubts.append("It uses neighbouring frames, but no time axis is being worked on here.")
        return doubts

    def _lay_out_with(self, form: Container, *folded: Section | Widget) -> None:
        self.buttons.insert(1, self.rerun)
        for widget in (self.kept, self._outcome.buttons, self._preview.note, self.preview):
            self.controls.insert(len(self.controls) - 1, widget)
        self._source.in_other_use = self._helpers
        shown = [part for part in folded if not isinstance(part, Section) or len(part.body)]
        self._sections = {part.title: part for part in shown if isinstance(part, Section)}
        sections = Box(*shown)
        sections.native.layout().setSpacing(0)
        self.lay_out(form, self._hint, sections)
        self.follow(form, *(section.body for section in self._sections.values()))

    def _fill_form(self) -> tuple[FillForm, Section, Section]:
        """With its options and its checks. Their fields become the panel's."""
        self.another = self.job_button("Another", "Draw again, with the next seed.", self._redraw)
        form = FillForm(self.viewer, self._source, self._mask, self.another)
        self._checks = checks = ChecksForm(self, self._mask, self._plan, lambda: form.seed.value)
        self.masked, self.blend = form.masked, form.blend
        self._defects = DefectsForm(self, self._source, self._mask)
        self.find_defects = self._defects.find
        self.fill, self.seed = form.grain, form.seed
        self.check, self.show_fills = checks.check, checks.show_fills
        self.objects, self.measure, self.table = checks.objects, checks.measure, checks.table
        options = *self._mask.option_fields, form.blend, form.denoise, form.seed
        return form, Section("Mask options", *options), checks.section

    def _redraw(self) -> None:
        """It takes the place of the last natural fill, but not of a smooth one."""
        self.seed.value += 1
        self._run(update=any(map(is_synthetic, self._outcome.shown.results)))

    def _extras_section(self) -> Section:
        return Section("Extra layers", *self._extras.values(), self._all_blocks)

    def _forms_in_use(self) -> list[TaskForm]:
        return [*self._forms.values()]

    def _blurs(self) -> list[BlurForm]:
        return [form for form in self._forms.values() if isinstance(form, BlurForm)]

    def _remember(self) -> Callable[[Any], None]:
        known = [([*f.channel_psfs.forms], f.blur.optics.from_file) for f in self._blurs()]

        def recall(panel: RestoringPanel) -> None:
            for form, (channels, from_file) in zip(panel._blurs(), known, strict=True):
                for channel in channels:
                    form.channel_psfs.form(channel)
                form.blur.optics.from_file = from_file

        return recall

    def _say_what_is_kept(self) -> None:
        """Settings that were made for another image are named until they are changed."""
        if (image := self.image.value) is not None:
            if self._last_image and self._last_image[0]() is not image:
                tuned = {words for form in self._forms.values() for words in form.tuned()}
                self._kept_from = self._last_image[1], tuned
            self._last_image = weakref.ref(image), image.name
        name, tuned = self._kept_from
        kept = sorted({words for form in self._forms_in_use() for words in form.tuned() & tuned})
        self.kept.say(f"Kept from “{name}”: {', '.join(kept)}." * bool(kept), warning=True)

    def _refresh(self) -> None:
        for form in self._forms_in_use():
            if isinstance(form, BlurForm):
                form.suit_the_scope()
        self._source.refresh()
        self._selection = self._source.selection_if_valid()
        self._mask.refresh(self._selection)
        for form in self._forms.values():
            form.refresh(self._selection)
        if self._checks is not None:
            self._checks.refresh()
        self._job_changed()
        self._hint.say(NO_IMAGE if self.image.value is None else self._advice())
        self._say_what_is_kept()
        self._preview.schedule()

    def _job_changed(self) -> None:
        self._outcome.refresh()
        self._wand.refresh()
        self.rerun.enabled = self.job is None and self._outcome.shown.is_of(self.image.value)

    def _on_layers_change(self, event: Any) -> None:
        if event.type == "inserted" and self._source.follow_new(event.value):
            self.mask.suggest_again()
        if event.type == "removed":
            self._outcome.shown.uncover()
            if self._checks is not None:
                self._checks.shown.uncover()
        super()._on_layers_change(event)

    def _pick_up_brush(self) -> None:
        self._mask.add_empty().mode = "paint"
        self._show_healing()

    def _show_healing(self) -> None:
        self.preview.value |= "inpaint" in self._forms and self.viewer.dims.ndisplay == 2

    def _on_preview(self, on: bool) -> None:
        for mask in self._masks() * on:
            set_visible(mask, mask.visible or not isinstance(mask, Image))
            outline(mask, self.viewer)

    def _calibrate(self) -> None:
        self._source.take_calibration()
        self._refresh_once()
        self.status.say("The layer now has the pixel size and the axes of its file.")

    def _helpers(self) -> list[Any]:
        """The inputs that are neither the image nor one of its channels, and that a user chose."""
        channels = self._source.other_layers.value
        guessed = [form.psf.value for form in self._blurs() if not form.psf.is_kept]
        return [layer for layer in self._inputs()[1:] if layer not in (*channels, *guessed)]

    def _advice(self) -> str:
        selection = self._selection
        return " ".join(form.advice(selection) for form in self._forms.values() if selection)

    def _inputs(self) -> list[Any]:
        own = [self._guide(), *(form.psf.value for form in self._blurs())]
        others = [*self._source.other_layers.value, self.region.value]
        return [self.image.value, self.mask.value, *self._mask.more.chosen, *own, *others]

    def _masks(self) -> list[Any]:
        """The layers whose marks a run uses."""
        return self._mask.layers

    def _guide(self) -> Any:
        """Only a panel for one task offers the field."""
        return next(iter(self._forms.values())).expert.guide.value

    def _plan(self, *, copy: bool = True) -> Restoration:
        selection = self._source.selection()
        self.image.keep()
        marks = self._mask.marks(copy=copy) if self._masks() else None
        recipe, reusable = self._recipe(selection), self._reusable(selection) if copy else None
        layer = self.region.value
        region = layer and LayerMask.of(layer, self.image.value, self.viewer, copy=copy)
        guide = self._guide() and GuideLayer(self._guide())
        return Restoration(selection, recipe, marks, guide, reusable, self._name, region)

    def _plan_preview(self) -> Restoration:
        job = self._plan(copy=False)
        return job.with_each(lambda step: with_own_estimates(step, job.selection))

    def _wanted_extras(self) -> set[str]:
        wanted = {name for name, box in self._extras.items() if box.value}
        if self._checks is not None and self._checks.uncertainty.value:
            self._checks.plain_fill(self._checks.uncertainty)
            wanted.add(UNCERTAINTY)
        return wanted

    def _run(self, *, update: bool = False) -> None:
        job, extras, all_blocks = self._plan(), self._wanted_extras(), self._all_blocks.value
        masks, started = self._masks(), time.perf_counter()
        self._preview.pause(masks)

        def show(output: Output) -> list[str]:
            seconds = time.perf_counter() - started
            self._outcome.shown.show(job, output.makers, masks, update=update)
            # Python's own warnings can be lost while another thread changes their filters.
            noted = (text for done in output.steps for text in done.warnings)
            self.last_warnings = list(dict.fromkeys([*self.last_warnings, *noted]))
            for layer in self._outcome.shown.results:
                details_of(layer)["warnings"] = self.last_warnings
            self._job_changed()
            is_hidden = not all(mask.visible for mask in masks)
            hidden = ["The mask is out of sight: “Show before” brings it back."] * is_hidden
            return [summary(job, output, seconds), *self._details(job, output), *hidden]

        self.start(lambda: restore(job, extras, all_blocks=all_blocks), show)

    def _details(self, job: Restoration, output: Output) -> list[str]:
        said: list[str] = []
        noise: list[str] = []
        for step, done in zip(job.recipe.each_step, output.steps, strict=True):
            if (form := self._forms.get(step.task)) is not None:
                form.show_chosen(done.settings)
                said += form.remarks(done.settings, step, job.selection)
                noise = [] if job.is_fill else noise_found(done.settings, job.selection) or noise
        said += ["Only the region was changed."] * (job.region is not None)
        dimmed = ["Its contrast limits were changed to suit it."] * output.dimmed
        later = ["The other planes are restored as you browse them."] * output.on_demand
        return [*said, *dimmed, *noise, *later]

    def _closed(self) -> None:
        super()._closed()
        self._preview.end()
        self._wand.put_down()
        if self._recipes.window is not None:
            self._recipes.window.native.close()


def _axes_of(step: Recipe) -> dict[str, Any]:
    """For a step that prepares this one."""
    return {name: getattr(step, name) for name in ("channel_axis", "spatial_axes", "alpha")}
