"""The Inpaint panel."""

from __future__ import annotations

import math
from typing import Any

import napari
import numpy as np
from magicgui.widgets import CheckBox, PushButton, SpinBox

from napari_kreg.plugin.layers.geometry import window_shape
from napari_kreg.plugin.layers.masks import mask_layer
from napari_kreg.plugin.layers.results import UNCERTAINTY
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.widgets.fields import Numbers, Section, described
from napari_kreg.plugin.widgets.restoring import RestoringPanel
from napari_kreg.recipe import Recipe

_MOST_DEFECT_LABELS = 2**31  # a byte each, in memory


class InpaintWidget(RestoringPanel):
    """Fill the pixels that a mask marks."""

    _task = "inpaint"

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        self._denoise = CheckBox(
            text="Denoise the other pixels too",
            tooltip="Otherwise every pixel outside the mask keeps its exact value.",
        )
        sections = [
            self._defects_section(),
            Section("Mask options", *self._mask.option_fields),
            self._trust_section(),
            Section("Channels", *self._source.channel_fields),
        ]
        self._assemble(self._mask.fields, sections, noise=(self._denoise,))

    def _defects_section(self) -> Section:
        self._pixels = CheckBox(
            text="Hot and dead pixels",
            value=True,
            tooltip="Single pixels unlike their neighbours, also those that last through a stack.",
        )
        self._lines = CheckBox(
            text="Dropped or striped lines", value=True, tooltip="Whole rows and columns."
        )
        self._saturated = CheckBox(
            text="Saturated pixels", tooltip="Pixels at the camera's highest value."
        )
        self._nodata = Numbers(
            label="No-data value", empty="none", tooltip="Also mark the pixels with this value."
        )
        self._threshold = Numbers(
            label="Threshold",
            tooltip="How far a defect must stand out, in multiples of the noise. Lower finds more.",
        )
        self.find_defects = PushButton(
            text="Find defects", tooltip="Add a mask of the defects, which you can edit before Run."
        )
        self.starts_job(self.find_defects, self._find_defects)
        fields = (self._pixels, self._lines, self._saturated, self._nodata, self._threshold)
        return Section("Find defects", *fields, self.find_defects)

    def _trust_section(self) -> Section:
        self.check = PushButton(
            text="Check on my data",
            tooltip="Hide known pixels in the shape of your mask, fill them, and report the error.",
        )
        self.starts_job(self.check, self._check)
        self._uncertainty = CheckBox(
            text="Add an uncertainty layer",
            tooltip="The expected error of each filled pixel, as a standard deviation.",
        )
        self._grain = CheckBox(**described("grain"))
        self._seed = SpinBox(min=0, max=2**63 - 1, **described("grain_seed"))
        return Section("Check the fill", self.check, self._uncertainty, self._grain, self._seed)

    def _refresh(self) -> None:
        super()._refresh()
        self._seed.visible = self._grain.value

    def _advice(self) -> str:
        if self.mask.value is not None:
            return ""
        return "Press New and paint over the damage, or use Find defects."

    def _task_settings(self, selection: Selection) -> dict[str, Any]:
        grain = {"grain": True, "grain_seed": self._seed.value} if self._grain.value else {}
        return {"keep_known": not self._denoise.value, **grain}

    def _show_recipe(self, recipe: Recipe) -> None:
        super()._show_recipe(recipe)
        self._denoise.value = not recipe.keep_known
        self._grain.value, self._seed.value = recipe.grain, recipe.grain_seed

    def _wanted_extras(self) -> set[str]:
        return super()._wanted_extras() | ({UNCERTAINTY} if self._uncertainty.value else set())

    def _summary(self, settings: dict[str, Any], seconds: float) -> str:
        missing = settings["missing_pixels"]
        if missing == 0 and settings["recipe"]["keep_known"]:
            return "The mask is empty here, so the result is a copy of the image."
        if not missing:
            return super()._summary(settings, seconds)
        return f"Filled {missing:,} pixel{'s' * (missing > 1)} in {seconds:.1f} s."

    def _find_defects(self) -> None:
        selection = self._source.selection()
        if math.prod(window_shape(selection.window)) > _MOST_DEFECT_LABELS:
            raise ValueError("A mask for all of this image would not fit: choose “This plane”.")
        self.image.keep()
        kinds = {
            "pixels": self._pixels.value,
            "lines": self._lines.value,
            "saturated": self._saturated.value,
            "nodata": self._nodata.number(),
            "threshold": self._threshold.number(),
        }

        def find() -> tuple[np.ndarray, str]:
            from napari_kreg.analysis import describe_defects, find_defects

            image = selection.array()
            colours = image[..., :3] if selection.rgb else image
            labels = find_defects(colours, **kinds, **selection.axes())
            return np.array(selection.without_channels(labels)), describe_defects(labels)

        def show(found: tuple[np.ndarray, str]) -> str:
            labels, description = found
            name = f"{selection.sources[0].name} defects"
            layer = mask_layer(labels, name, selection.window_placement(), "defects")
            layer.opacity = 1  # single pixels are easily overlooked
            self.mask.value = self.viewer.add_layer(layer)
            return description

        self.start(find, show)

    def _check(self) -> None:
        job = self._plan()

        def check() -> str:
            from napari_kreg.analysis import check_fill

            image = job.selection.array()
            image, mask, keywords = job.analysis_inputs(
                image, job.selection.mask_array(job.mask, image)
            )
            return check_fill(image, mask, **keywords).summary()

        self.start(check, str)
