"""Axes by name: the letters T, C, Z, Y, X and S, and the words that stand for them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

UNKNOWN = "Q"
_WORDS = {
    "T": ("t", "time", "frame", "frames", "timepoint"),
    "C": ("c", "ch", "channel", "channels", "band", "λ", "lambda", "wavelength"),
    "Z": ("z", "depth", "slice", "slices", "plane", "pln"),
    "Y": ("y", "row", "rows"),
    "X": ("x", "col", "column", "columns"),
    "S": ("s", "rgb", "rgba", "color", "colour"),
}
_LETTERS = {word: letter for letter, words in _WORDS.items() for word in words}


def letter_of(name: object) -> str:
    return _LETTERS.get(str(name).strip().lower(), UNKNOWN)


def letters_of(dims: Iterable[object]) -> str:
    """A letter for each dimension. Where Y and X are not named, they are the last unknown ones."""
    letters: list[str] = []
    for letter in map(letter_of, dims):
        letters.append(UNKNOWN if letter in letters else letter)
    unknown = [axis for axis, letter in enumerate(letters) if letter == UNKNOWN]
    for letter in "XY":
        if unknown and letter not in letters:
            letters[unknown.pop()] = letter
    return "".join(letters)


def channel_in(letters: str) -> int | None:
    """A colour's samples are matched together, also where there are channels of them."""
    return next((letters.index(letter) for letter in "SC" if letter in letters), None)


def numbered(keyword: str, value: Any, letters: str, dims: tuple[object, ...] = ()) -> Any:
    """An axis by its letter or its dimension's own name, as a number. Numbers pass unchecked."""
    if not isinstance(value, str):
        return value
    if value in dims:
        return dims.index(value)
    if (letter := letter_of(value)) != UNKNOWN and letter in letters:
        return letters.index(letter)
    if letter == "C" and "S" in letters:
        return letters.index("S")
    raise ValueError(
        f"{keyword} is {value!r}, but the image's axes are {letters.replace(UNKNOWN, '?')}: give "
        "one of those, or an axis number."
    )


def each_numbered(keyword: str, value: Any, letters: str, dims: tuple[object, ...] = ()) -> Any:
    """Several axes, as in "ZYX" or ("z", "y", "x")."""
    if isinstance(value, str) and (value in dims or letter_of(value) != UNKNOWN):
        value = [value]
    if not isinstance(value, str | list | tuple):
        return value
    return [numbered(keyword, one, letters, dims) for one in value]


def spatial_in(letters: str, count: int, taken: Iterable[Any] = ()) -> list[int]:
    """Up to `count` axes that may be lengths, in the image's order. Named ones are preferred."""
    others = {axis % len(letters) for axis in taken if isinstance(axis, int)}
    ranked = [
        axis
        for letter in ("X", "Y", "Z", UNKNOWN)
        for axis in reversed(range(len(letters)))
        if letters[axis] == letter and axis not in others
    ]
    return sorted(ranked[:count])


def channel_unless_among(letters: str, others: Any) -> int | None:
    """The channel axis by name, unless the caller has another use for that axis."""
    channel = channel_in(letters)
    taken = list(others) if np.iterable(others) else [others]
    return None if channel is None or {channel, channel - len(letters)} & set(taken) else channel
