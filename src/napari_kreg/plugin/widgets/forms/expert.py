"""The settings of the method, all automatic by default."""

from __future__ import annotations

from typing import Any

from magicgui.widgets import LineEdit
from napari.components import ViewerModel

from napari_kreg.method.options import Expert
from napari_kreg.options import EXPERT, OPTIONS
from napari_kreg.options.tasks import Task
from napari_kreg.options.values import Number, OneOf
from napari_kreg.plugin.layers.restoration import GuideLayer
from napari_kreg.plugin.widgets.fields import Choice, LayerChoice, Numbers, described
from napari_kreg.plugin.widgets.forms.source import is_image
from napari_kreg.recipe import Recipe

_AUTOMATIC = "auto"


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

    def guide_layer(self) -> GuideLayer | None:
        return None if self.guide.value is None else GuideLayer(self.guide.value)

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

    def show_chosen(self, settings: dict[str, Any]) -> None:
        for name, field in self.numbers.items():
            if not field.value:
                field.show_automatic(settings.get(name))
