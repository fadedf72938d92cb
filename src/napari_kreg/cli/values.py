"""Parsers for the values of flags."""

import math
from argparse import ArgumentTypeError
from pathlib import Path

from napari_kreg.image.model import AXIS_NAMES, UNKNOWN

# Flags that name an axis of the file, with an example of each.
AXIS_FLAGS = {"along": "Y", "time_axis": "T"}


def path(text: str) -> Path:
    return Path(text).expanduser()


def numbers(text: str) -> tuple[float, ...]:
    try:
        values = tuple(float(part) for part in text.split(","))
    except ValueError:
        values = (math.nan,)
    if not all(0 <= value < math.inf for value in values):
        raise ArgumentTypeError(f"expected numbers such as 1.5 or 3,1,1, not {text!r}")
    return values


def levels(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"expected numbers such as 0 or 0,255, not {text!r}") from None


def axis(text: str) -> int | str:
    if text.upper() in ("T", "Z", "Y", "X"):
        return text.upper()
    if not text.removeprefix("-").isdecimal():
        raise ArgumentTypeError(f"expected Y, X, Z, T or an axis's number, not {text!r}")
    return int(text)


def factors(text: str) -> tuple[int, ...]:
    parts = text.split(",")
    if not all(part.strip().isdecimal() and int(part) > 0 for part in parts):
        raise ArgumentTypeError(f"expected positive whole numbers such as 2 or 1,2,2, not {text!r}")
    return tuple(int(part) for part in parts)


def index(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a whole number from 0, not {text!r}")
    return int(text)


def noise(text: str) -> str | float | tuple[float, ...] | None:
    if text in ("auto", "white", "poisson"):
        return None if text == "auto" else text
    levels = numbers(text)
    return levels[0] if len(levels) == 1 else levels


def axes(text: str) -> str:
    names = text.upper()
    named = names.replace(UNKNOWN, "")
    if not {"Y", "X"} <= set(named) <= set(AXIS_NAMES) or len(set(named)) < len(named):
        raise ArgumentTypeError(
            f"expected Y, X and any of T, C, Z and S, each once, such as ZYX, not {text!r}"
        )
    return names
