"""The noise model."""

from __future__ import annotations

from typing import Any

from magicgui.widgets import CheckBox

from napari_kreg import PoissonGaussian
from napari_kreg.recipe import Recipe
from napari_kreg.widgets.fields import Choice, Numbers

_UNIFORM, _PHOTON = "uniform", "photon"


class NoiseForm:
    def __init__(self) -> None:
        self.model = Choice(
            choices=[("The same everywhere", _UNIFORM), ("Photon noise", _PHOTON)],
            label="Kind",
            tooltip="Photon noise grows with brightness. Choose it for dim fluorescence.",
        )
        self.level = Numbers(
            label="Level",
            tooltip="The standard deviation in the image's units: one number, or one per channel.\n"
            "A higher level gives a smoother result.",
        )
        self._camera = {
            "gain": Numbers(label="Gain", tooltip="Image units per photon."),
            "offset": Numbers(label="Offset", tooltip="The value of a pixel that got no light."),
            "read_noise": Numbers(
                label="Read noise", tooltip="The standard deviation of a pixel that got no light."
            ),
        }
        self.gain, self.offset, self.read_noise = self._camera.values()
        self.nonnegative = CheckBox(
            text="No negative values", tooltip="Keep the result at or above zero."
        )
        self.fields = [self.model, self.level, *self._camera.values(), self.nonnegative]

    def refresh(self) -> None:
        self.level.visible = self.model.value == _UNIFORM
        for field in self._camera.values():
            field.visible = self.model.value == _PHOTON

    def settings(self) -> dict[str, Any]:
        noise: Any
        if self.model.value == _PHOTON:
            noise = PoissonGaussian(**{name: f.number() for name, f in self._camera.items()})
        else:
            noise = self.level.one_or_several()
        return {"noise": noise, "nonnegative": self.nonnegative.value}

    def load(self, recipe: Recipe) -> None:
        photon = isinstance(recipe.noise, PoissonGaussian | str)
        self.model.value = _PHOTON if photon else _UNIFORM
        self.level.set_numbers(None if photon else recipe.noise)
        for name, field in self._camera.items():
            field.set_numbers(getattr(recipe.noise, name, None))
        self.nonnegative.value = recipe.nonnegative

    def show_chosen(self, settings: dict[str, Any]) -> None:
        if not self.level.value:
            self.level.show_automatic(settings.get("noise"))
        for name, field in self._camera.items():
            if not field.value:
                field.show_automatic((settings.get("noise_model") or {}).get(name))
