"""What was learnt from clicks, as a value that can be saved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from napari_kreg.analysis.selecting.mark import MIXINGS, Mark
from napari_kreg.options.values import ANY_NUMBER, COUNT, NOT_NEGATIVE, POSITIVE, Number, OneOf

_SINGLE: dict[str, Any] = {
    "mixing": OneOf(MIXINGS),
    "width": COUNT,
    "smoothing": NOT_NEGATIVE,
    "level": Number(most=1),
    "rim": NOT_NEGATIVE,
}


@dataclass(frozen=True)
class Likeness:
    """What a `Selection` learnt. As `like`, it selects the same kinds of mark in other images.

    Attributes
    ----------
    marks
        The colour, width and edge of each kind of mark.
    white
        The top of the scale that their colours are on: 1, 255, 4095 or 65535.
    """

    marks: tuple[Mark, ...]
    white: float

    def to_dict(self) -> dict[str, Any]:
        """As plain lists, numbers and strings, for JSON."""
        marks = [{k: np.asarray(v).tolist() for k, v in asdict(m).items()} for m in self.marks]
        return {"marks": marks, "white": self.white}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Likeness:
        """The inverse of `to_dict`."""
        _require_fields("The likeness", saved, cls)
        if not isinstance(saved["marks"], list | tuple) or not saved["marks"]:
            raise ValueError(f"marks is {saved['marks']!r}: give a list of one mark or more.")
        return cls(tuple(map(_read_mark, saved["marks"])), POSITIVE("white", saved["white"]))

    def marks_for(self, channels: int, white: float) -> list[Mark]:
        """In the units of another image."""
        if learnt := {len(mark.colour) for mark in self.marks} - {channels}:
            raise ValueError(
                f"The likeness was learnt on {learnt.pop()} channel(s), and this image has "
                f"{channels}: check channel_axis, or click on the mark in an image like this one."
            )
        # A dim image of 16 bits cannot be told from one of 12, so both count as they are.
        factor = 1 if min(white, self.white) > 255 else white / self.white
        return [mark.scaled(factor) for mark in self.marks]


def _require_fields(name: str, saved: Any, kind: type) -> None:
    names = [field.name for field in fields(kind)]
    if not isinstance(saved, Mapping):
        raise TypeError(f"{name} is {saved!r}: give a dictionary of {', '.join(names)}.")
    for key in (*names, *saved):
        if key not in saved or key not in names:
            fault = "lacks" if key in names else "has the unknown field"
            raise ValueError(f"{name} {fault} {key!r}: its fields are {', '.join(names)}.")


def _read_mark(saved: Any) -> Mark:
    def row(name: str, values: Any, count: int, kind: Any = ANY_NUMBER) -> tuple[Any, ...]:
        if not isinstance(values, list | tuple) or count not in (0, len(values)):
            raise ValueError(f"{name} is {values!r}: give a list{f' of {count}' * bool(count)}.")
        return tuple(kind(name, value) for value in values)

    _require_fields("A mark of the likeness", saved, Mark)
    colour = row("colour", saved["colour"], 0)
    mark = Mark(
        colour=colour,
        background=row("background", saved["background"], len(colour)),
        variation=row("variation", saved["variation"], len(colour)),
        unlike=row("unlike", saved["unlike"], 0, lambda name, one: row(name, one, 2)),
        lengths=row("lengths", saved["lengths"], 2, Number(inclusive=True, most=1)),
        **{name: kind(name, saved[name]) for name, kind in _SINGLE.items()},
    )
    if mark.colour == mark.background:
        raise ValueError("A mark of the likeness has the colour of its background: click anew.")
    return mark
