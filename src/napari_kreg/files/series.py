"""Choose one image of a file that may hold several, and the part of it that was taken."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg.files.limits import UnreadableError
from napari_kreg.image.model import AXIS_NAMES, UNKNOWN
from napari_kreg.runtime import advice

_MOST_NAMES = 12


def choose(path: Path, series: int | None, count: int, names: Sequence[str] = ()) -> int:
    if count == 0:
        raise UnreadableError(f"{path.name} holds no image.")
    if (series is None and count == 1) or (series is not None and 0 <= series < count):
        return series or 0
    listed = ", ".join(f"{index}: {name}" for index, name in enumerate(names[:_MOST_NAMES]))
    listed += ", ..." * (len(names) > _MOST_NAMES)
    raise UnreadableError(
        f"{path.name} holds {count} image series; choose one {advice.of('series')}, from 0 to "
        + (f"{count - 1} ({listed})." if listed else f"{count - 1}.")
    )


def with_spare_as_time(names: Sequence[str], words: Mapping[str, str]) -> str:
    """Letters for a file's axes. One that is none of ours becomes T, if that is free, or else Q.

    Planes along T are restored one by one, and every format has a place for them. `words` say
    what such axes count.
    """
    letters = [name if name in set(AXIS_NAMES) else UNKNOWN for name in names]
    if UNKNOWN in letters and "T" not in letters:
        spare = letters.index(UNKNOWN)
        letters[spare] = "T"
        counted = words.get(names[spare], f"steps along {names[spare]}")
        warnings.warn(f"The file's {counted} are read as frames, along T.", stacklevel=2)
    return "".join(letters)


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
            warnings.warn(
                f"Only {count} of the {planned} planned {word} are complete, and are read.",
                stacklevel=2,
            )
            return places[kept]
        places, taken = places[kept], taken[kept]
    raise UnreadableError(
        f"{path.name} lacks {np.count_nonzero(~taken)} planes amid its stack, as when a channel "
        "skips frames or a file of the set is missing; save each channel on its own."
    )
