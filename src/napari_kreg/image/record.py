"""The record of how an image was made: every step since the raw file, and all filled pixels.

A record is a JSON object that describes the last step. Under "earlier" it lists the steps before,
oldest first and shaped alike. Under "filled" it has the pixels that any of them filled. A step
that lifted a shadow has those pixels under "lifted".
"""

import base64
import functools
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_kreg.runtime.version import package_version

Record = dict[str, Any]

_LONGEST_MASK = 4_000_000  # characters; XML readers refuse texts of ten million
_MOST_UNPACKED = 2**32  # pixels
_MOST_AT_ONCE = 2**24  # pixels
_STRIP = 1024  # rows


@dataclass(frozen=True, eq=False)
class Done:
    """A step whose record is not written yet: most results are never asked for theirs.

    `shape` is that of its result, and `filled` marks its input; both leave out the channels.
    So does `lifted`, where a shadow was. `found` are marks that wait for a step that fills them, by
    kind: "missing", "saturated" or "selected". `gaps` are the NaN pixels that a lazy result still
    has, and `entries` further entries of its record.
    """

    task: str
    settings: dict[str, Any] = field(default_factory=dict)
    step: Any = None  # the resolver's `Step`, as it was run
    shape: tuple[int, ...] = ()
    converged: bool | None = None  # not known of a lazy result
    warnings: tuple[str, ...] = ()
    entries: dict[str, Any] = field(default_factory=dict)
    filled: Any = None
    lifted: Any = None
    found: dict[str, Any] = field(default_factory=dict)
    gaps: Any = None


def step_of(
    settings: Mapping[str, Any],
    source: str | None = None,
    converged: bool | None = None,
    warnings: Iterable[str] = (),
) -> Record:
    """One step, from the settings of a run with its "recipe". `source` is the file it read."""
    used = dict(settings)
    step = {"version": package_version(), "source": source, "recipe": used.pop("recipe")}
    step |= {"settings": used, "converged": converged, "warnings": list(warnings) or None}
    return {key: value for key, value in step.items() if value is not None}


def steps_of(record: Any) -> list[Record]:
    """All steps, oldest first. Channels that were restored apart give those of the first."""
    if not isinstance(record, dict) or not record:
        return []
    if isinstance(record.get("channels"), list):
        return steps_of(next(filter(None, record["channels"]), None))
    earlier = record.get("earlier")
    before = [s for s in earlier if isinstance(s, dict)] if isinstance(earlier, list) else []
    return [*before, {k: v for k, v in record.items() if k not in ("earlier", "filled")}]


def history(record: Any) -> list[tuple[str | None, dict[str, Any]]]:
    """The task and the settings of each step. Channels that were restored apart follow in turn."""
    apart = record.get("channels") if isinstance(record, dict) else None
    steps = [s for one in (apart if isinstance(apart, list) else [record]) for s in steps_of(one)]
    return [
        (task_of(s), used if isinstance(used := s.get("settings"), dict) else {}) for s in steps
    ]


def task_of(step: Mapping[str, Any]) -> str | None:
    recipe = step.get("recipe")
    if isinstance(recipe, dict):
        return recipe.get("task")
    return "find-defects" if "find_defects" in step else None


def continued(
    previous: Any, step: Record, *, filled: Any = None, shape: Sequence[int] | None = None
) -> Record:
    """The record of `previous` and then `step`.

    `filled` marks what the step filled, on the image's axes without its channels, or on one plane
    for all. It may be lazy. `shape` is the result's, without channels: give it if that was enlarged
    or may have been cut since. Marks that no longer fit stay with the step that had them.
    """
    earlier, before = steps_of(previous), _packed_in(previous)
    record = step | ({"earlier": earlier} if earlier else {})
    if filled is None and (
        shape is None or before is None or _fits(before.get("shape", ()), shape)
    ):
        return record | ({"filled": before} if before else {})
    marks = None if filled is None else _squeezed(filled)
    old = filled_of(previous)
    if shape is not None:
        marks, old = (None if m is None else _enlarged(m, shape) for m in (marks, old))
    if old is not None and (marks is None or _line_up(old.shape, marks.shape)):
        marks = old if marks is None else marks | old
    elif before:
        earlier[-1] = earlier[-1] | {"filled": before}
    packed = None if marks is None else _pack(marks)
    return record | ({"filled": packed} if packed and packed["pixels"] else {})


def with_mask_step(previous: Any, of_mask: Any, source: str | None) -> Any:
    """The record with the search for defects that made a mask, if one did."""
    if not isinstance(of_mask, dict) or not isinstance(of_mask.get("find_defects"), dict):
        return previous
    recipe = {"task": "find-defects", **of_mask["find_defects"]}
    return continued(previous, step_of({"recipe": recipe}, source))


def filled_of(record: Any, shape: Sequence[int] | None = None, *, lazily: bool = False) -> Any:
    """All pixels that were ever filled, or None. Axes of one pixel, and channels, are left out.

    One plane stands for every plane. With `shape`, the marks have that shape, or are None if they
    were made for another.
    """
    if isinstance(record, dict) and isinstance(record.get("channels"), list):
        unpacked = (filled_of(one, shape, lazily=lazily) for one in record["channels"])
        each = [marks for marks in unpacked if marks is not None]
        return united(marks for marks in each if _line_up(marks.shape, each[0].shape))
    return _on_shape(_unpack(_packed_in(record), lazily), shape)


def lifted_entry(marks: Any) -> Record:
    """For a step's record."""
    return {} if marks is None else {"lifted": _pack(_squeezed(marks))}


def lifted_of(record: Any, shape: Sequence[int]) -> Any:
    """The pixels of an image of this shape from which any step lifted a shadow, or None."""
    return united(_on_shape(_unpack(step.get("lifted"), False), shape) for step in steps_of(record))


def united(each: Iterable[Any]) -> Any:
    """All marks of those that are not None, or else None."""
    given = [marks for marks in each if marks is not None]
    return functools.reduce(np.logical_or, given) if given else None


def _on_shape(marks: Any, shape: Sequence[int] | None) -> Any:
    if marks is None or shape is None:
        return marks
    long = [n for n in shape if n > 1]
    return np.broadcast_to(marks, long).reshape(shape) if _fits(marks.shape, shape) else None


def filled_count(record: Any) -> int:
    """How many pixels `filled_of` marks. It is known also where the marks were too many to keep."""
    count = (_packed_in(record) or {}).get("pixels")
    return count if isinstance(count, int) else 0


def cut(record: Any, shape: Sequence[int], window: Sequence[slice]) -> Any:
    """The record of a `window` of an image, whose `shape` leaves out the channels."""
    if all(len(range(n)[part]) == n for part, n in zip(window, shape, strict=True)):
        return record
    if (marks := filled_of(record, shape, lazily=math.prod(shape) > _MOST_AT_ONCE)) is None:
        return record
    steps = steps_of(record)
    return steps[-1] | {"earlier": steps[:-1], "filled": _pack(_squeezed(marks[tuple(window)]))}


def _packed_in(record: Any) -> dict[str, Any] | None:
    if isinstance(record, dict) and "channels" in record:
        return None if (marks := filled_of(record)) is None else _pack(marks)
    packed = record.get("filled") if isinstance(record, dict) else None
    return packed if isinstance(packed, dict) else None


def _squeezed(marks: Any) -> Any:
    """Without axes of one pixel, and with one plane where that is repeated without a copy."""
    while isinstance(marks, np.ndarray) and marks.ndim > 2 and marks.strides[0] == 0:
        marks = marks[0]
    marks = marks[tuple(slice(None) if n > 1 else 0 for n in marks.shape)]
    return np.atleast_1d(marks if marks.dtype == bool else marks != 0)


def _fits(own: Sequence[int], shape: Sequence[int]) -> bool:
    long = [n for n in shape if n > 1]
    return list(own) == long[max(len(long) - len(own), 0) :]


def _line_up(first: Sequence[int], second: Sequence[int]) -> bool:
    return all(a == b for a, b in zip(first[::-1], second[::-1], strict=False))


def _enlarged(marks: Any, shape: Sequence[int]) -> Any:
    """On finer pixels, or None if `shape` is no multiple of the marks'."""
    long = [n for n in shape if n > 1]
    pairs = list(zip(marks.shape[::-1], long[::-1], strict=False))
    if marks.ndim > len(long) or any(fine % coarse for coarse, fine in pairs):
        return None
    for back, (coarse, fine) in enumerate(pairs, 1):
        if fine > coarse:
            marks = np.repeat(marks, fine // coarse, marks.ndim - back)
    return marks


def _pack(marks: Any) -> dict[str, Any]:
    """A bit for each pixel, with each row padded to whole bytes. Lazy marks are read in strips."""
    packer, parts, count = zlib.compressobj(), [], 0
    planes = marks if marks.ndim > 1 else marks[None]
    rows = max(_MOST_AT_ONCE // planes.shape[-1], 1)
    for index in np.ndindex(planes.shape[:-2]):
        for top in range(0, planes.shape[-2], rows):
            strip = np.asarray(planes[(*index, slice(top, top + rows))])
            count += int(np.count_nonzero(strip))
            parts.append(packer.compress(np.packbits(strip, axis=-1).tobytes()))
    text = base64.b64encode(b"".join([*parts, packer.flush()])).decode()
    packed: dict[str, Any] = {"pixels": count, "shape": [int(n) for n in marks.shape]}
    return packed | ({"zlib": text} if len(text) <= _LONGEST_MASK else {})


def _unpack(packed: Mapping[str, Any] | None, lazily: bool) -> Any:
    """None also for an entry that was too long to keep, or is damaged."""
    if packed is None:
        return None
    try:
        *lead, width = (int(n) for n in packed["shape"])
        if not 0 < math.prod(lead) * width <= _MOST_UNPACKED:
            return None
        size = math.prod(lead) * math.ceil(width / 8)
        raw = zlib.decompressobj().decompress(base64.b64decode(packed["zlib"]), size)
        bits = np.frombuffer(raw, np.uint8).reshape(*lead, math.ceil(width / 8))
    except (KeyError, TypeError, ValueError, zlib.error):
        return None
    unpack = functools.partial(np.unpackbits, axis=-1, count=width)
    if not (lazily and lead):
        return unpack(bits).view(bool)
    import dask.array as da  # slow to import

    strips = da.from_array(bits, (*[1] * (len(lead) - 1), _STRIP, -1), name=False)
    return strips.map_blocks(unpack, chunks=(*strips.chunks[:-1], width), dtype=np.uint8) != 0
