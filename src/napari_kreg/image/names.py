"""Axes by name: the letters T, C, Z, Y, X and S, and the words that stand for them."""

from collections.abc import Iterable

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
