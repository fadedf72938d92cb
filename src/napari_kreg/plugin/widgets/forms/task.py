"""The settings of one task, for its own panel and for a step of the Restore panel."""

from typing import Any

from magicgui.widgets import CheckBox, FloatSlider, RadioButtons, SpinBox, Widget
from napari.components import ViewerModel

from napari_kreg.method.options import QUALITIES
from napari_kreg.options import OPTIONS, TASKS
from napari_kreg.plugin.layers.geometry import displayed_axes
from napari_kreg.plugin.layers.psfs import micrometres
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.widgets.fields import Choice, checkbox, described, row
from napari_kreg.plugin.widgets.forms.automatic import ExpertForm, NoiseForm
from napari_kreg.plugin.widgets.forms.mask import MaskForm
from napari_kreg.plugin.widgets.forms.source import SourceForm
from napari_kreg.recipe import Recipe, reuse

AUTOMATIC, VERTICAL, HORIZONTAL = 0, -2, -1  # among the displayed axes
_DIRECTIONS = [("Automatic", AUTOMATIC), ("Vertically", VERTICAL), ("Horizontally", HORIZONTAL)]
_MEANINGS = [
    ("Hidden: fill them in", "missing"),
    ("Dimmed: lift the shadow", "dimmed"),
    ("Saturated: restore the peaks", "saturated"),
]


class TaskForm:
    """As it is, the form of denoising. Subclasses add the fields of the other tasks."""

    def __init__(self, viewer: ViewerModel, source: SourceForm, task: str) -> None:
        self._viewer, self._source, self.task = viewer, source, task
        self._takes = TASKS[task].takes
        qualities = [(name.title(), name) for name in QUALITIES]
        self.quality = Choice(choices=qualities, value="balanced", **described("quality"))
        self.strength = FloatSlider(value=1, min=0.1, max=3, step=0.05, **described("strength"))
        self.use_frames = checkbox(
            OPTIONS["time_axis"].label,
            "Restore each frame of a time lapse with the help of the 16 nearest, wherever\n"
            "they show the same thing. What happens in one frame stays in that frame.",
            name="use_frames",
        )
        self.noise, self.expert = NoiseForm(TASKS[task]), ExpertForm(viewer, TASKS[task])
        self.own_fields: list[Widget] = []

    def fields(self, *first: Widget) -> list[Widget]:
        """Those in plain sight."""
        shared = [getattr(self, name) for name in ("quality", "strength") if self._takes(name)]
        return [*[self.use_frames] * self._takes("time_axis"), *first, *self.own_fields, *shared]

    def refresh(self, selection: Selection | None) -> None:
        if self._takes("time_axis"):
            self.use_frames.visible = bool(selection and selection.time is not None)
        self.noise.refresh()

    def advice(self, selection: Selection) -> str:
        """What a new user should do next, if that is not simply to press Run."""
        return ""

    def tuned(self) -> set[str]:
        """The settings that are not automatic and suit one image only, in words."""
        fields = self.noise.level, *self.noise.camera.values()
        typed = [f for f in (*fields, self.expert.numbers.get("rho")) if f is not None and f.value]
        words = {f"{field.name.replace('_', ' ')} {field.value}" for field in typed}
        strength = f"{self.strength.value:g}"
        return words if strength == "1" else {*words, f"strength {strength}"}

    def recipe(self, selection: Selection, **more: Any) -> Recipe:
        """Fitted to the selection."""
        settings = {
            "quality": self.quality.value,
            "strength": self.strength.value,
            "alpha": selection.alpha,
            "volume": len(selection.spatial) == 3,
            "spacing": selection.spacing,
            "time_axis": selection.time_axis if self.use_frames.value else None,
            **selection.axes(),
            **self.noise.settings(),
            **self.expert.settings(),
            **more,
        }
        taken = {name: value for name, value in settings.items() if self._takes(name)}
        return Recipe(task=self.task, **taken | self._own_settings(selection))

    def reusable(self, recipe: Recipe, selection: Selection) -> Recipe:
        """Without what was automatic, for other images."""
        lengths = micrometres(self._source.image.value, selection.spatial)
        recipe = reuse.without_pixel_size(recipe, lengths)
        return recipe.replace(**reuse.named_axes(dict(recipe), selection.array_letters))

    def load(self, recipe: Recipe) -> None:
        self.quality.value = recipe.quality
        self.use_frames.value = recipe.time_axis is not None
        self.strength.min = min(self.strength.min, recipe.strength)
        self.strength.max = max(self.strength.max, recipe.strength)
        self.strength.value = recipe.strength
        self.noise.load(recipe)
        self.expert.load(recipe)

    def show_chosen(self, settings: dict[str, Any]) -> None:
        camera = settings.get("noise_model") or {}
        chosen = [(self.noise.level, settings.get("noise"))]
        chosen += [(field, camera.get(name)) for name, field in self.noise.camera.items()]
        chosen += [(field, settings.get(name)) for name, field in self.expert.numbers.items()]
        for field, value in chosen:
            if not field.value:
                field.show_automatic(value)

    def remarks(self, settings: dict[str, Any], recipe: Recipe, selection: Selection) -> list[str]:
        """Sentences on a run, for the details."""
        return ["Neighbouring frames were used."] * (recipe.time_axis is not None)

    def _own_settings(self, selection: Selection) -> dict[str, Any]:
        return {}


class FillForm(TaskForm):
    def __init__(
        self, viewer: ViewerModel, source: SourceForm, mask: MaskForm, another: Widget
    ) -> None:
        super().__init__(viewer, source, "inpaint")
        self._mask, self.another = mask, another
        self.masked = RadioButtons(
            name="masked",
            label="Marks are",
            choices=_MEANINGS,
            tooltip="Hidden: nothing shows through, so the pixels are filled from around them.\n"
            "Dimmed: a shadow, ink or a fold is lifted, and what shows through it is kept.\n"
            "Saturated: they were too bright for the camera, so the fill is no darker.",
        )
        self.grain = RadioButtons(
            choices=[("Smooth", False), ("Natural", True)],
            orientation="horizontal",
            **described("grain"),
        )
        self.masked.value, self.grain.value = "missing", False
        for group in (self.masked.native, self.grain.native):
            group.setStyleSheet("QGroupBox { border: 0; margin: 0; padding: 0; }")
            group.layout().setContentsMargins(0, 0, 0, 0)
        self.blend = CheckBox(value=True, **described("blend"))
        self.own_fields = [self.masked, row(self.grain, self.another, label=self.grain.label)]
        self.denoise = checkbox(
            "Denoise the other pixels too",
            "Otherwise every pixel outside the mask keeps its exact value.",
        )
        self.seed = SpinBox(min=0, max=2**63 - 1, **described("grain_seed"))

    def refresh(self, selection: Selection | None) -> None:
        super().refresh(selection)
        self.blend.enabled = not (selection and selection.is_labels)
        blends = self.blend.enabled and self.blend.value
        self.masked.enabled = self.denoise.enabled = self.grain.enabled = blends
        self.another.visible = blends and self.grain.value

    def load(self, recipe: Recipe) -> None:
        super().load(recipe)
        self.masked.value = "missing" if recipe.masked == "defects" else recipe.masked
        self.blend.value, self.denoise.value = recipe.blend, not recipe.keep_known
        self.grain.value, self.seed.value = recipe.grain, recipe.grain_seed

    def remarks(self, settings: dict[str, Any], recipe: Recipe, selection: Selection) -> list[str]:
        bounded = ["The fill of saturated pixels is no darker than they were."]
        return super().remarks(settings, recipe, selection) + bounded * (recipe.masked == "defects")

    def advice(self, selection: Selection) -> str:
        first = "Press Wand and click on the damage. Press New to paint it, or use Find defects."
        return first * (self._mask.mask.value is None)

    def _own_settings(self, selection: Selection) -> dict[str, Any]:
        if selection.is_labels or not self.blend.value:
            return {"blend": False}
        masked = self.masked.value
        masked = "defects" if masked == "missing" and self._mask.marks_saturation else masked
        grain = {"grain": True, "grain_seed": self.seed.value} if self.grain.value else {}
        return {"masked": masked, "keep_known": not self.denoise.value, **grain}


class StripesForm(TaskForm):
    def __init__(self, viewer: ViewerModel, source: SourceForm) -> None:
        super().__init__(viewer, source, "destripe")
        tooltip = "The stripes' direction on the screen. They may lean."
        self.along = Choice(choices=_DIRECTIONS, **described("along") | {"tooltip": tooltip})
        self.own_fields = [self.along]

    def load(self, recipe: Recipe) -> None:
        super().load(recipe)
        layer, along = self._source.image.value, recipe.along
        if along is None:
            self.along.value = AUTOMATIC
            return
        if isinstance(along, str):
            selection = self._source.selection_if_valid()
            across = selection.array_letters[self._axis_of(HORIZONTAL)] if selection else "X"
            is_last = along == across
        elif layer is None:
            is_last = along in (1, max(recipe.spatial_axes or [-1]))
        else:
            is_last = (along - self._axis_of(HORIZONTAL)) % (layer.ndim + layer.rgb) == 0
        self.along.value = HORIZONTAL if is_last else VERTICAL

    def remarks(self, settings: dict[str, Any], recipe: Recipe, selection: Selection) -> list[str]:
        return [settings["removed"]] if settings.get("removed") else []

    def _own_settings(self, selection: Selection) -> dict[str, Any]:
        along = None if self.along.value == AUTOMATIC else self._axis_of(self.along.value)
        return {"along": along, "spatial_axes": sorted(map(self._axis_of, (VERTICAL, HORIZONTAL)))}

    def _axis_of(self, direction: int) -> int:
        """The array's axis that runs this way on the screen, counted from the end."""
        layer = self._source.image.value
        return displayed_axes(layer, self._viewer)[direction] - layer.ndim - layer.rgb
