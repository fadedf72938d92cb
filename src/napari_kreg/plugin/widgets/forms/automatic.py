"""The noise model and the method's settings, which are all automatic by default."""

from typing import Any

from magicgui.widgets import LineEdit
from napari.components import ViewerModel

from napari_kreg.instrument.camera import PoissonGaussian
from napari_kreg.method.options import Expert
from napari_kreg.options import CAMERA, EXPERT, OPTIONS
from napari_kreg.options.tasks import Task
from napari_kreg.options.values import Number, OneOf
from napari_kreg.plugin.widgets.fields import Choice, LayerChoice, Numbers, described
from napari_kreg.plugin.widgets.forms.source import is_image
from napari_kreg.recipe import Recipe

_AUTOMATIC, _UNIFORM, _PHOTON = "auto", "uniform", "photon"
_KINDS = [("Automatic", _AUTOMATIC), ("The same everywhere", _UNIFORM), ("Photon noise", _PHOTON)]


class NoiseForm:
    def __init__(self, task: Task) -> None:
        self.model = Choice(
            choices=_KINDS,
            label="Kind",
            tooltip="Photon noise grows with brightness.\nAutomatic measures the noise.",
        )
        self.level = Numbers(
            "Level",
            "The standard deviation in the image's units: one number, or one per channel.\n"
            "A higher level gives a smoother result.",
            name="noise_level",
        )
        self.camera = {name: Numbers(**described(name)) for name in CAMERA}
        # A recipe's model can hold more than the fields show, and stands until they are edited.
        self._loaded: dict[tuple[str, ...], PoissonGaussian] = {}
        self.nonnegative = Choice(
            choices=[("Automatic", _AUTOMATIC), ("Zero", True), ("None", False)],
            **described("nonnegative"),
        )
        noise = [self.model, self.level, *self.camera.values()] * task.takes("noise")
        self.fields = noise + [self.nonnegative] * task.takes("nonnegative")

    def refresh(self) -> None:
        if self.model not in self.fields:
            return  # showing a field that is in no form would open it as a window
        self.level.visible = self.model.value != _PHOTON
        for field in self.camera.values():
            field.visible = self.model.value == _PHOTON

    def settings(self) -> dict[str, Any]:
        noise: Any
        if self.model.value == _PHOTON:
            noise = self._loaded.get(self._typed()) or PoissonGaussian(
                **{name: field.number() for name, field in self.camera.items()}
            )
        else:
            noise = self.level.one_or_several()
            if noise is None and self.model.value == _UNIFORM:
                noise = "white"
        bound = self.nonnegative.value
        return {"noise": noise, "nonnegative": None if bound == _AUTOMATIC else bound}

    def load(self, recipe: Recipe) -> None:
        photon = isinstance(recipe.noise, PoissonGaussian) or recipe.noise == "poisson"
        self.model.value = _PHOTON if photon else _AUTOMATIC if recipe.noise is None else _UNIFORM
        self.level.set_numbers(None if photon or recipe.noise == "white" else recipe.noise)
        for name, field in self.camera.items():
            field.set_numbers(getattr(recipe.noise, name, None))
        is_model = isinstance(recipe.noise, PoissonGaussian)
        self._loaded = {self._typed(): recipe.noise} if is_model else {}
        self.nonnegative.value = _AUTOMATIC if recipe.nonnegative is None else recipe.nonnegative

    def _typed(self) -> tuple[str, ...]:
        return tuple(field.value for field in self.camera.values())


class ExpertForm:
    def __init__(self, viewer: ViewerModel, task: Task) -> None:
        own = {n: o for n, o in OPTIONS.items() if o.group == "expert settings" and task.takes(n)}
        self.guide = LayerChoice(viewer, is_image, none=_AUTOMATIC, **described("guide"))
        self.choices = {
            name: Choice(
                choices=[_AUTOMATIC] * (o.default is None) + [*o.kind.values], **described(name)
            )
            for name, o in own.items()
            if isinstance(o.kind, OneOf)
        }
        self.numbers = {
            name: Numbers(whole=o.kind.whole, **described(name))
            for name, o in (own | EXPERT if task.takes("expert") else own).items()
            if isinstance(o.kind, Number)
        }
        self.memory = LineEdit(**described("memory"))
        self.memory.native.setPlaceholderText("auto (1GB)")
        guide = [self.guide] * task.takes("guide")
        memory = [self.memory] * task.takes("memory")
        self.fields = [*guide, *self.choices.values(), *self.numbers.values(), *memory]

    def settings(self) -> dict[str, Any]:
        numbers = {name: field.number() for name, field in self.numbers.items()}
        expert = Expert(**{name: numbers.pop(name, None) for name in EXPERT})
        memory = self.memory.value.strip()
        return {
            **{name: f.value for name, f in self.choices.items() if f.value != _AUTOMATIC},
            **numbers,
            "expert": None if expert == Expert() else expert,
            "memory": int(memory) if memory.isdecimal() else memory or None,
        }

    def load(self, recipe: Recipe) -> None:
        for name, choice in self.choices.items():
            choice.value = getattr(recipe, name) or _AUTOMATIC
        for name, field in self.numbers.items():
            holder = recipe.expert if name in EXPERT else recipe
            field.set_numbers(getattr(holder, name, None))
        memory = recipe.memory
        self.memory.value = memory if isinstance(memory, str) else str(int(memory or 0) or "")
