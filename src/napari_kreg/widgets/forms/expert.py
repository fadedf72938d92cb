"""The settings of the method, all automatic by default."""

from __future__ import annotations

from typing import Any

from magicgui.widgets import LineEdit
from napari.components import ViewerModel

from napari_kreg import Expert, options
from napari_kreg.layers.restoration import GuideLayer
from napari_kreg.recipe import Recipe
from napari_kreg.widgets.fields import Choice, LayerChoice, Numbers
from napari_kreg.widgets.forms.source import is_image

_AUTOMATIC = "auto"

# name: label, whether it is a whole number, tooltip
_SOLVER_NUMBERS = {
    "rho": ("Strength ρ", False, "The weight of the regulariser. More is smoother."),
    "tol": (
        "Tolerance",
        False,
        "The solver stops when its estimated distance from the exact solution\n"
        "is this share of the result's likely error.",
    ),
    "max_iter": ("Most iterations", True, "The solver gives up after this many iterations."),
}
_KERNEL_NUMBERS = {
    "patch_radius": ("Patch radius", True, "Pixels are compared by the patches around them."),
    "window_radius": ("Window radius", True, "How far to look for similar pixels."),
    "bandwidth": (
        "Bandwidth",
        False,
        "How different two patches may be and still count as similar,\n"
        "as a fraction of the intensity range.",
    ),
    "floor": ("Floor", False, "The share of plain smoothing in the kernel, from 0 to 1."),
    "guide_iterations": (
        "Guide iterations",
        True,
        "Make the guide with this many plug-and-play iterations, as in the paper.\n"
        "Automatic uses a stronger guide.",
    ),
}
# name: label, values, tooltip
_CHOICES = {
    "kernel": (
        "Kernel",
        (_AUTOMATIC, *options.KERNELS),
        "How each pixel is predicted from the others. auto is patch-gaussian,\n"
        "or nlm if you give a radius, a bandwidth, a floor or guide iterations.",
    ),
    "solver": ("Solver", options.SOLVERS, "All reach the same image. cg is the fastest."),
    "boundary": (
        "Boundary",
        options.BOUNDARIES,
        "unknown assumes nothing outside the frame. wrap takes the image to be periodic.",
    ),
    "align": (
        "Alignment",
        options.ALIGNMENTS,
        "center: a coarse pixel covers the fine ones, as a camera's does.\n"
        "corner: it is the first of them, as in image[::factor].",
    ),
}


class ExpertForm:
    """`choices` names the drop-down settings that the task has."""

    def __init__(self, viewer: ViewerModel, choices: tuple[str, ...]) -> None:
        self.guide = LayerChoice(
            viewer,
            is_image,
            none="auto",
            label="Guide",
            tooltip="An image that shows where the edges are, such as a clean channel.\n"
            "It must have the result's shape. Automatic estimates one from the image.",
        )
        self.choices = {
            name: Choice(name=name, label=label, choices=values, tooltip=tooltip)
            for name, (label, values, tooltip) in _CHOICES.items()
            if name in choices
        }
        self.numbers = {
            name: Numbers(name=name, label=label, whole=whole, tooltip=tooltip)
            for name, (label, whole, tooltip) in (_SOLVER_NUMBERS | _KERNEL_NUMBERS).items()
        }
        self.memory = LineEdit(
            label="Memory", tooltip="Working memory, such as 500MB. Larger images are tiled."
        )
        self.memory.native.setPlaceholderText("auto (1GB)")
        self.fields = [self.guide, *self.choices.values(), *self.numbers.values(), self.memory]

    def guide_layer(self) -> GuideLayer | None:
        return None if self.guide.value is None else GuideLayer.of(self.guide.value)

    def settings(self) -> dict[str, Any]:
        expert = Expert(**{name: self.numbers[name].number() for name in _KERNEL_NUMBERS})
        memory = self.memory.value.strip()
        return {
            **{name: f.value for name, f in self.choices.items() if f.value != _AUTOMATIC},
            **{name: self.numbers[name].number() for name in _SOLVER_NUMBERS},
            "expert": None if expert == Expert() else expert,
            "memory": int(memory) if memory.isdecimal() else memory or None,
        }

    def load(self, recipe: Recipe) -> None:
        for name, choice in self.choices.items():
            choice.value = getattr(recipe, name) or _AUTOMATIC
        for name, field in self.numbers.items():
            holder = recipe if name in _SOLVER_NUMBERS else recipe.expert
            field.set_numbers(getattr(holder, name, None))
        memory = recipe.memory
        self.memory.value = memory if isinstance(memory, str) else str(int(memory or 0) or "")

    def show_chosen(self, settings: dict[str, Any]) -> None:
        for name, field in self.numbers.items():
            if not field.value:
                field.show_automatic(settings.get(name))
