"""The noise model."""

from __future__ import annotations

from typing import Any

from napari_kreg.instrument.camera import PoissonGaussian
from napari_kreg.options import CAMERA
from napari_kreg.options.tasks import Task
from napari_kreg.plugin.widgets.fields import Choice, Numbers, described
from napari_kreg.recipe import Recipe

_AUTOMATIC, _UNIFORM, _PHOTON = "auto", "uniform", "photon"


class NoiseForm:
    def __init__(self, task: Task) -> None:
        self.model = Choice(
            choices=[
                ("Automatic", _AUTOMATIC),
                ("The same everywhere", _UNIFORM),
                ("Photon noise", _PHOTON),
            ],
            label="Kind",
            tooltip="Photon noise grows with brightness.\nAutomatic measures the noise.",
        )
        self.level = Numbers(
            name="noise_level",
            label="Level",
            tooltip="The standard deviation in the image's units: one number, or one per channel.\n"
            "A higher level gives a smoother result.",
        )
        self._camera = {name: Numbers(**described(name)) for name in CAMERA}
        # A recipe's model can hold more than the fields show, and stands until they are edited.
        self._loaded: dict[tuple[str, ...], PoissonGaussian] = {}
        self.gain, self.offset, self.read_noise = self._camera.values()
        self.nonnegative = Choice(
            choices=[("Automatic", _AUTOMATIC), ("Zero", True), ("None", False)],
            **described("nonnegative"),
        )
        noise = [self.model, self.level, *self._camera.values()] * task.takes("noise")
        self.fields = noise + [self.nonnegative] * task.takes("nonnegative")

    def refresh(self) -> None:
        if self.model not in self.fields:
            return  # showing a field that is in no form would open it as a window
        self.level.visible = self.model.value != _PHOTON
        for field in self._camera.values():
            field.visible = self.model.value == _PHOTON

    def settings(self) -> dict[str, Any]:
        noise: Any
        if self.model.value == _PHOTON:
            noise = self._loaded.get(self._typed()) or PoissonGaussian(
                **{name: field.number() for name, field in self._camera.items()}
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
        for name, field in self._camera.items():
            field.set_numbers(getattr(recipe.noise, name, None))
        is_model = isinstance(recipe.noise, PoissonGaussian)
        self._loaded = {self._typed(): recipe.noise} if is_model else {}
        self.nonnegative.value = _AUTOMATIC if recipe.nonnegative is None else recipe.nonnegative

    def _typed(self) -> tuple[str, ...]:
        return tuple(field.value for field in self._camera.values())

    def show_chosen(self, settings: dict[str, Any]) -> None:
        if not self.level.value:
            self.level.show_automatic(settings.get("noise"))
        for name, field in self._camera.items():
            if not field.value:
                field.show_automatic((settings.get("noise_model") or {}).get(name))
