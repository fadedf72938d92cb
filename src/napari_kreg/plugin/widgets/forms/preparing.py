"""The forms for finding defects, and for a dark frame and a flat field."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import FileEdit, Widget
from napari.layers import Image

from napari_kreg import files
from napari_kreg.image.windows import shape_of, whole
from napari_kreg.plugin.layers import saving
from napari_kreg.plugin.layers.display import details_of, role_of, tagged
from napari_kreg.plugin.layers.masks import mask_layer
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.widgets.fields import Numbers, checkbox, row
from napari_kreg.plugin.widgets.forms.mask import MaskForm
from napari_kreg.plugin.widgets.forms.source import SourceForm
from napari_kreg.plugin.widgets.panel import Panel
from napari_kreg.recipe import FindDefects, FlatField, Recipe
from napari_kreg.recipe.running import jobs_for
from napari_kreg.resolve.step import PANEL
from napari_kreg.steps.flattening import ESTIMATE, estimated

_TIFF = "TIFF (*.tif)"
_MOST_DEFECT_LABELS = 2**31  # a byte each, in memory


class DefectsForm:
    def __init__(self, panel: Panel, source: SourceForm, mask: MaskForm) -> None:
        self._panel, self._source, self._mask = panel, source, mask
        self.pixels = checkbox(
            "Hot and dead pixels",
            "Single pixels unlike their neighbours, also those that last through a stack.",
            value=True,
        )
        self.lines = checkbox("Dropped or striped lines", "Whole rows and columns.", value=True)
        self.saturated = checkbox("Saturated pixels", "Pixels at the camera's highest value.")
        self.nodata = Numbers(
            "No-data value", "Also mark the pixels with this value.", empty="none"
        )
        self.threshold = Numbers(
            "Threshold",
            "How far a defect must stand out, in multiples of the noise. Lower finds more.",
        )
        tooltip = "Add a mask of the defects, which you can edit before Run."
        self.find = panel.job_button("Find defects", tooltip, self._find)
        kinds = self.pixels, self.lines, self.saturated
        self.fields: list[Widget] = [*kinds, self.nodata, self.threshold, self.find]
        self._saturation: bool | float = True  # a recipe may name the level
        self._bounds = True  # older recipes fill saturated pixels like any other

    def options(self) -> dict[str, Any]:
        return {
            "pixels": self.pixels.value,
            "lines": self.lines.value,
            "saturated": self.saturated.value and self._saturation,
            "nodata": self.nodata.one_or_several(),
            "threshold": self.threshold.number(),
        }

    def step(self, **axes: Any) -> FindDefects:
        if (threshold := self.threshold.number()) is not None and threshold <= 0:
            raise ValueError(f"Threshold must be positive, not “{self.threshold.value}”.")
        return FindDefects(**self.options(), bounds=self._bounds, **axes)

    def load(self, step: FindDefects) -> None:
        self.pixels.value, self.lines.value = step.pixels, step.lines
        self.saturated.value, self._saturation = bool(step.saturated), step.saturated or True
        self._bounds = step.bounds
        self.nodata.set_numbers(step.nodata)
        self.threshold.set_numbers(step.threshold)

    def _find(self) -> None:
        selection = self._source.selection()
        if math.prod(shape_of(selection.window)) > _MOST_DEFECT_LABELS:
            raise ValueError("A mask for all of this image would not fit: choose “This plane”.")
        self._source.image.keep()
        kinds = self.options()

        def find() -> tuple[np.ndarray, str]:
            from napari_kreg.analysis import describe_defects, find_defects

            image = selection.array()
            colours = image[..., :3] if selection.rgb else image
            labels = find_defects(colours, **kinds, **selection.axes())
            return np.array(selection.without_channels(labels)), describe_defects(labels)

        def show(found: tuple[np.ndarray, str]) -> list[str]:
            labels, description = found
            name = f"{selection.sources[0].name} defects"
            layer = mask_layer(labels, name, selection.window_placement(), "defects")
            layer.opacity = 1  # single pixels are easily overlooked
            details_of(layer)["find_defects"] = kinds
            drawn = [x for x in self._mask.layers if role_of(x) != "defects"]
            older = [x for x in self._mask.layers if x not in drawn]
            if self._mask.invert.value or self._mask.selected_only.value:  # they suit one layer
                self._mask.invert.value = self._mask.selected_only.value = False
                drawn, older = [], [*drawn, *older]
            self._mask.add(layer, beside=drawn)
            said = [f"The marks in “{x.name}” count too." for x in drawn]
            said += [
                f"“{x.name}” is no longer used; choose it under “And” to add it." for x in older
            ]
            return [description, *said]

        self._panel.start(find, show)


class FlatForm:
    """`axes` gives those of the camera's plane in a selection."""

    def __init__(self, panel: Panel, source: SourceForm, axes: Callable[[Selection], dict]) -> None:
        self._panel, self._source, self._axes = panel, source, axes
        self._last: FlatEstimate | None = None
        self.dark = FileEdit(
            name="dark",
            label="Dark frame",
            tooltip="A file taken without light, at the same exposure. A stack is averaged.",
        )
        self.level = Numbers(
            "or level", "The camera's offset, in place of a dark frame.", empty="none"
        )
        self.flat = FileEdit(
            name="flat",
            label="Flat field",
            tooltip="A file of an evenly bright specimen, in the same light.\nA stack is averaged.",
        )
        for field in (self.dark, self.flat):
            field.choose_btn.text = "Choose…"
            field.line_edit.native.setMinimumWidth(60)
            field.line_edit.tooltip = field.tooltip
        self.estimate = checkbox(
            "Estimate the flat field",
            "From what all planes of the image, or all files of a folder, have in common.\n"
            "They must show many different parts of the specimen.",
        )
        self.show = panel.job_button("Show it", "Add the estimate as a layer.", self._show)
        self.save = panel.job_button("Save it…", "As a flat field for other images.", self._save)
        self._buttons = row(self.show, self.save, label="", visible=False)
        self.estimate.changed.connect(self._on_estimate)
        self.fields: list[Widget] = [self.dark, self.level, self.flat, self.estimate, self._buttons]

    def step(self, **axes: Any) -> FlatField:
        dark, level = path_in(self.dark), self.level.number()
        file = path_in(self.flat)
        flat = ESTIMATE if self.estimate.value else None if file is None else str(file)
        if dark is None and flat is None and level is None:
            raise ValueError("Choose a dark frame or a flat field, or untick that step.")
        if dark is not None and level is not None:
            raise ValueError("Give a dark frame or a level, and not both.")
        return FlatField(dark=str(dark) if dark else level, flat=flat, **axes)

    def load(self, step: FlatField) -> None:
        self.dark.line_edit.value = step.dark if isinstance(step.dark, str) else ""
        self.level.set_numbers(None if isinstance(step.dark, str) else step.dark)
        self.estimate.value = step.flat == ESTIMATE
        self.flat.line_edit.value = "" if self.estimate.value else step.flat or ""

    def estimated(self) -> FlatEstimate:
        """The last one if that still holds, since the preview asks again and again."""
        selection = self._source.selection()
        step = self.step(**self._axes(selection))
        if self._last is None or not self._last.is_of(selection, step):
            self._last = FlatEstimate(selection, step)
        return self._last

    def _on_estimate(self, on: bool) -> None:
        self.flat.enabled, self._buttons.visible = not on, on

    def _show(self) -> None:
        estimate = self.estimated()

        def show(_: Any) -> str:
            self._panel.viewer.layers.extend(estimate.layers())
            return "It should show the lighting and the dust, and nothing of the specimen."

        self._panel.start(estimate.frame, show)

    def _save(self) -> None:
        estimate, panel = self.estimated(), self._panel
        name, _ = panel.ask_where_to_save("Save flat field", f"{estimate.name}.tif", [_TIFF])
        if name:
            panel.spare_originals(path := Path(name))
            said = f"Saved {path.name}."
            panel.start(lambda: saving.write(estimate.frame().squeezed(), path), lambda _: said)


def path_in(field: FileEdit) -> Path | None:
    """magicgui takes an empty field for the current folder."""
    text = field.line_edit.value.strip()
    return Path(text).expanduser().absolute() if text not in ("", ".") else None


class FlatEstimate:
    """`frame()` is slow the first time: call it in a worker."""

    def __init__(self, selection: Selection, step: FlatField) -> None:
        self._selection, self._step = replace(selection, window=whole(selection.shape)), step
        self.name = f"{selection.sources[selection.chosen].name} flat field"
        self.frame = cache(self._estimate)

    def is_of(self, selection: Selection, step: FlatField) -> bool:
        old, new = ([id(source.data) for source in s.sources] for s in (self._selection, selection))
        return old == new and step == self._step

    def layers(self) -> list[Image]:
        """One for each channel. They lie on the image's plane."""
        selection, planes = self._selection, self.frame().data
        axes = [selection.layer_axis(axis) for axis in self._step.spatial_axes or ()]
        place = {
            name: [getattr(selection.placement, name)[axis] for axis in axes]
            for name in ("scale", "translate", "units")
        }
        names = [self.name + f" {number}" * (len(planes) > 1) for number, _ in enumerate(planes, 1)]
        return [
            Image(plane, name=name, metadata=tagged("flat field"), **place)
            for plane, name in zip(planes, names, strict=True)
        ]

    def _estimate(self) -> files.ImageFile:
        image = self._selection.as_image(self._selection.array())
        return estimated(jobs_for(Recipe(steps=[self._step]), image, PANEL))
