"""The steps of a recipe that only prepare an image for a task."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    PositiveFloat,
    PrivateAttr,
    Tag,
    model_validator,
)

from napari_kreg.recipe.document import Section
from napari_kreg.recipe.fields import ChannelAxis, SpatialAxes
from napari_kreg.resolve import Step

_File = Annotated[str, BeforeValidator(lambda p: os.fspath(p) if isinstance(p, Path) else p)]
_FileOrLevel = Annotated[
    Annotated[_File, Tag("<file>")] | Annotated[float, Tag("<level>")],
    Discriminator(lambda value: "<file>" if isinstance(value, str | Path) else "<level>"),
]
_SwitchOrLevel = Annotated[
    Annotated[bool, Tag("<switch>")] | Annotated[float, Tag("<level>")],
    Discriminator(lambda value: "<switch>" if isinstance(value, bool) else "<level>"),
]
_Levels = Annotated[
    Annotated[float, Tag("<one>")] | Annotated[tuple[float, ...], Tag("<many>")],
    Discriminator(lambda value: "<many>" if isinstance(value, list | tuple) else "<one>"),
]


class Preparation(Section):
    """A step on the camera's planes. Its axes are those of a `Recipe`."""

    task: str
    channel_axis: ChannelAxis | None = None
    spatial_axes: SpatialAxes | None = None
    alpha: bool = False

    @property
    def is_fitted(self) -> bool:
        return not any(isinstance(axes, str) for axes in (self.channel_axis, self.spatial_axes))

    def replace(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def _asked(self) -> Step:
        return Step(self.task, {**dict(self), "part": getattr(self, "part", None)})

    def to_dict(self) -> dict[str, Any]:
        return {"task": self.task} | self.model_dump(mode="json", exclude_defaults=True)


class FindDefects(Preparation):
    """Mark what `analysis.find_defects` finds, for the next step that fills."""

    task: Literal["find-defects"] = "find-defects"
    pixels: bool = True
    lines: bool = True
    saturated: _SwitchOrLevel = False
    nodata: _Levels | None = None
    threshold: PositiveFloat | None = None


class FlatField(Preparation):
    """Subtract a `dark` frame or level, and divide by a `flat` field. Both name image files."""

    task: Literal["flat-field"] = "flat-field"
    dark: _FileOrLevel | None = None
    flat: _File | None = None
    _part: Any = PrivateAttr(None)

    @model_validator(mode="after")
    def _check_frames(self) -> Self:
        if self.dark is None and self.flat is None:
            raise ValueError('The step flat-field needs a "dark", a "flat", or both.')
        return self

    @property
    def files(self) -> dict[str, Path]:
        named = {"dark": self.dark, "flat": self.flat}
        return {
            key: Path(name).expanduser() for key, name in named.items() if isinstance(name, str)
        }

    @property
    def part(self) -> Any:
        """The size of the camera's frame and the rows and columns of it that are run, or None."""
        return self._part

    def on_part(self, size: list[int], window: list[slice]) -> Self:
        step = self.model_copy()
        step._part = size, window
        return step

    def beside(self, folder: Path) -> Self:
        """With files that are named without a folder taken from this one."""
        return self.replace(**{k: str((folder / p).absolute()) for k, p in self.files.items()})
