"""The steps of a recipe that only prepare an image for a task."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, PrivateAttr, model_validator

from napari_kreg.recipe.document import Section
from napari_kreg.recipe.fields import ChannelAxis, SpatialAxes, one_of
from napari_kreg.resolve import Step
from napari_kreg.steps.flattening import ESTIMATE

_File = Annotated[str, BeforeValidator(lambda p: os.fspath(p) if isinstance(p, Path) else p)]
_FileOrLevel: Any = one_of(
    lambda value: "file" if isinstance(value, str | Path) else "level", file=_File, level=float
)
_SwitchOrLevel: Any = one_of(
    lambda value: "switch" if isinstance(value, bool) else "level", switch=bool, level=float
)
_Levels: Any = one_of(
    lambda v: "many" if isinstance(v, list | tuple) else "one", one=float, many=tuple[float, ...]
)


def _checked_likeness(given: Any) -> dict[str, Any]:
    from napari_kreg.analysis import Likeness  # slow to import

    try:
        return (given if isinstance(given, Likeness) else Likeness.from_dict(given)).to_dict()
    except TypeError as error:
        raise ValueError(error) from None


class Preparation(Section):
    """A step on the camera's planes. Its axes are those of a `Recipe`."""

    task: str
    channel_axis: ChannelAxis | None = None
    spatial_axes: SpatialAxes | None = None
    alpha: bool = False

    @property
    def is_fitted(self) -> bool:
        return not any(isinstance(axes, str) for axes in (self.channel_axis, self.spatial_axes))

    def _version(self) -> int:
        """The oldest format that can hold it."""
        return 3

    def replace(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def _asked(self) -> Step:
        return Step(self.task, {**dict(self), "part": getattr(self, "_part", None)})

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
    bounds: bool = True
    """Whether `inpaint` takes saturated pixels for lower bounds, and not for missing."""

    def _version(self) -> int:
        return 4 if self.saturated is not False and self.bounds else 3


class Select(Preparation):
    """Mark all that is `like` what was clicked in another image, for the next step that fills.

    `like` is the `likeness` of an `analysis.Selection`.
    """

    task: Literal["select"] = "select"
    like: Annotated[dict[str, Any], BeforeValidator(_checked_likeness)]
    looseness: Annotated[float, Field(ge=-1, le=1)] = 0.0

    def _version(self) -> int:
        return 4


class FlatField(Preparation):
    """Subtract a `dark` frame or level, and divide by a `flat` field. Both name image files.

    A `flat` of "estimate" is found from the planes of the image, or from all files of a batch.
    """

    task: Literal["flat-field"] = "flat-field"
    dark: _FileOrLevel | None = None
    flat: _File | None = None
    _part: Any = PrivateAttr(None)

    @model_validator(mode="after")
    def _check_frames(self) -> Self:
        if self.dark is None and self.flat is None:
            raise ValueError('The step flat-field needs a "dark", a "flat", or both.')
        return self

    def _version(self) -> int:
        return 4 if self.flat == ESTIMATE else 3

    @property
    def files(self) -> dict[str, Path]:
        named = {"dark": self.dark, "flat": None if self.flat == ESTIMATE else self.flat}
        return {
            key: Path(name).expanduser() for key, name in named.items() if isinstance(name, str)
        }

    def on_part(self, size: list[int], window: list[slice]) -> Self:
        """For these rows and columns of a camera's frame of this size."""
        step = self.model_copy()
        step._part = size, window
        return step

    def beside(self, folder: Path) -> Self:
        """With files that are named without a folder taken from this one."""
        return self.replace(**{k: str((folder / p).absolute()) for k, p in self.files.items()})
