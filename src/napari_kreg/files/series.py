"""Choose one image of a file that may hold several, and the part of it that was taken."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg.files import entries
from napari_kreg.files.limits import UnreadableError
from napari_kreg.image.model import AXIS_NAMES, UNKNOWN
from napari_kreg.runtime import advice
from napari_kreg.runtime.warning import warn

_MOST_NAMES = 12


def choose(
    path: Path, wanted: int | None, numbers: int | Sequence[int], names: Sequence[str] = ()
) -> int:
    """The series to read, out of those with these `numbers`, or out of so many."""
    numbers = range(numbers) if isinstance(numbers, int) else numbers
    if not numbers:
        raise UnreadableError(f"{path.name} holds no image.")
    if wanted in numbers or (wanted is None and len(numbers) == 1):
        return numbers[0] if wanted is None else wanted
    listed = ", ".join(f"{index}: {name}" for index, name in enumerate(names[:_MOST_NAMES]))
    listed += ", ..." * (len(names) > _MOST_NAMES)
    raise UnreadableError(
        f"{path.name} holds {len(numbers)} image series; choose one {advice.of('series')}, from "
        f"{min(numbers)} to {max(numbers)}" + (f" ({listed})." if listed else ".")
    )


def numbered(images: Sequence[Sequence[Any]]) -> list[Any]:
    """The parts of all images as series: each image keeps its number, and further parts follow."""
    return [parts[0] for parts in images] + [part for parts in images for part in parts[1:]]


def with_spare_as_time(names: Sequence[str], words: Mapping[str, str]) -> str:
    """Letters for a file's axes. One that is none of ours becomes T, if that is free, or else Q.

    Planes along T are restored one by one, and every format has a place for them. `words` say
    what such axes count.
    """
    letters = entries.letters(names)
    if UNKNOWN in letters and "T" not in letters:
        spare = names[letters.index(UNKNOWN)]
        counted = words.get(spare, f"steps along {spare}")
        warn(f"The file's {counted} are read as frames, along T.")
        return letters.replace(UNKNOWN, "T", 1)
    return letters


def spare_places(lengths: Mapping[str, int]) -> list[dict[str, int]]:
    """One place for each series, along those axes that `with_spare_as_time` cannot name."""
    spare = [name for name in lengths if name not in set(AXIS_NAMES)]
    spare = spare if "T" in lengths else spare[1:]
    return [dict(zip(spare, at, strict=True)) for at in np.ndindex(*(lengths[n] for n in spare))]


def complete_part(places: np.ndarray, names: str, path: Path) -> np.ndarray:
    """Of an acquisition that was stopped, the leading frames, or else slices, that are whole.

    `places` has the axes `names`, and None for each plane that was not taken.
    """
    taken: Any = np.array([place is not None for place in places.flat]).reshape(places.shape)
    if taken.all():
        return places
    for name, word in (("T", "frames"), ("Z", "slices")):
        if name not in names:
            continue
        axis = names.index(name)
        others = tuple(i for i in range(taken.ndim) if i != axis)
        count = int(taken.all(axis=others).argmin())
        if taken.any(axis=others)[count + 1 :].any():
            break  # gaps, as when a channel skips frames
        kept = (slice(None),) * axis + (slice(max(count, 1)),)
        if count:
            planned = taken.shape[axis]
            warn(f"Only {count} of the {planned} planned {word} are complete, and are read.")
            return places[kept]
        places, taken = places[kept], taken[kept]
    raise UnreadableError(
        f"{path.name} lacks {np.count_nonzero(~taken)} planes amid its stack, as when a channel "
        "skips frames or a file of the set is missing; save each channel on its own."
    )
