"""The forms for finding defects, and for a dark frame and a flat field."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, FileEdit, Widget

from napari_kreg.plugin.widgets.fields import Numbers
from napari_kreg.recipe import FindDefects, FlatField


class DefectsForm:
    def __init__(self) -> None:
        self.pixels = CheckBox(
            text="Hot and dead pixels",
            value=True,
            tooltip="Single pixels unlike their neighbours, also those that last through a stack.",
        )
        self.lines = CheckBox(
            text="Dropped or striped lines", value=True, tooltip="Whole rows and columns."
        )
        self.saturated = CheckBox(
            text="Saturated pixels", tooltip="Pixels at the camera's highest value."
        )
        self.nodata = Numbers(
            label="No-data value", empty="none", tooltip="Also mark the pixels with this value."
        )
        self.threshold = Numbers(
            label="Threshold",
            tooltip="How far a defect must stand out, in multiples of the noise. Lower finds more.",
        )
        self.fields: list[Widget] = [
            self.pixels,
            self.lines,
            self.saturated,
            self.nodata,
            self.threshold,
        ]
        self._saturation: bool | float = True  # a recipe may name the level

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
        return FindDefects(**self.options(), **axes)

    def load(self, step: FindDefects) -> None:
        self.pixels.value, self.lines.value = step.pixels, step.lines
        self.saturated.value, self._saturation = bool(step.saturated), step.saturated or True
        self.nodata.set_numbers(step.nodata)
        self.threshold.set_numbers(step.threshold)


class FlatForm:
    def __init__(self) -> None:
        self.dark = FileEdit(
            name="dark",
            label="Dark frame",
            tooltip="A file taken without light, at the same exposure. A stack is averaged.",
        )
        self.level = Numbers(
            label="or level", empty="none", tooltip="The camera's offset, in place of a dark frame."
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
        self.fields: list[Widget] = [self.dark, self.level, self.flat]

    def step(self, **axes: Any) -> FlatField:
        dark, flat, level = path_in(self.dark), path_in(self.flat), self.level.number()
        if dark is None and flat is None and level is None:
            raise ValueError("Choose a dark frame or a flat field, or untick that step.")
        if dark is not None and level is not None:
            raise ValueError("Give a dark frame or a level, and not both.")
        return FlatField(
            dark=level if dark is None else str(dark),
            flat=None if flat is None else str(flat),
            **axes,
        )

    def load(self, step: FlatField) -> None:
        self.dark.line_edit.value = step.dark if isinstance(step.dark, str) else ""
        self.level.set_numbers(None if isinstance(step.dark, str) else step.dark)
        self.flat.line_edit.value = step.flat or ""


def path_in(field: FileEdit) -> Path | None:
    """magicgui takes an empty field for the current folder."""
    text = field.line_edit.value.strip()
    return Path(text).expanduser().absolute() if text not in ("", ".") else None
