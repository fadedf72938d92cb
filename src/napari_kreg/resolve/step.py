"""What was asked, and what a door assumes where nothing was."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from napari_kreg.options import OPTIONS
from napari_kreg.options.table import AXIS_OPTIONS


@dataclass(frozen=True, eq=False)
class Step:
    """A task and its options, in any form that its function takes. A `Recipe` is its saved form."""

    task: str
    options: Mapping[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.options.get(name, OPTIONS[name].default if name in OPTIONS else None)

    def replace(self, **changes: Any) -> Step:
        return Step(self.task, {**self.options, **changes})


@dataclass(frozen=True)
class Defaults:
    """All that differs between the doors. As it stands, it is a recipe's."""

    volume: bool | None = False
    """Whether a stack is restored in 3D, unless the step says. None does so along a named Z."""
    own_axes: Collection[str] = ()
    """The options that name this very image's axes. The others were saved for another image."""
    doubts_unnamed_axes: bool = False
    """Refuse an unnamed axis that looks like channels, and warn of any other."""
    own_spacing: bool = False
    """The step's `spacing` is this image's pixel size, in the unit of the optics."""
    own_modality: bool = False
    """The user asked for a widefield PSF, and did not merely get one."""


RECIPE = Defaults()
FUNCTION = Defaults(volume=None, own_axes=AXIS_OPTIONS, own_spacing=True)
PANEL = Defaults(own_axes=AXIS_OPTIONS)
COMMAND = Defaults(doubts_unnamed_axes=True)  # to which its flags add
