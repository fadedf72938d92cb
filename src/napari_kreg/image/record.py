"""The record of how an image was made: every step since the raw file, and all filled pixels.

A record is a JSON object that describes the last step. Under "earlier" it lists the steps before,
oldest first and shaped alike. Under "filled" it has the pixels that any of them filled.
"""

from __future__ import annotations

import base64
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from napari_kreg.runtime.version import package_version

Record = dict[str, Any]

_LONGEST_MASK = 4_000_000  # characters; XML readers refuse texts of ten million
_MOST_UNPACKED = 2**32  # pixels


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
    if filled is None and (shape is None or before is None or _fits(before, shape)):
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


def filled_of(record: Any, shape: Sequence[int] | None = None) -> np.ndarray | None:
    """All pixels that were ever filled, or None. Axes of one pixel, and channels, are left out.

    One plane stands for every plane. With `shape`, the marks have that shape, or are None if they
    were made for another.
    """
    if isinstance(record, dict) and isinstance(record.get("channels"), list):
        each = [m for one in record["channels"] if (m := filled_of(one, shape)) is not None]
        fitting = [marks for marks in each if _line_up(marks.shape, each[0].shape)]
        return np.logical_or.reduce(np.broadcast_arrays(*fitting)) if each else None
    marks = _unpack(_packed_in(record))
    if marks is None or shape is None:
        return marks
    long = tuple(n for n in shape if n > 1)
    if marks.shape != long[max(len(long) - marks.ndim, 0) :]:
        return None
    return np.broadcast_to(marks, long).reshape(shape)


def filled_count(record: Any) -> int:
    """How many pixels `filled_of` marks. It is known also where the marks were too many to keep."""
    count = (_packed_in(record) or {}).get("pixels")
    return count if isinstance(count, int) else 0


def cut(record: Any, shape: Sequence[int], window: Sequence[slice]) -> Any:
    """The record of a `window` of an image, whose `shape` leaves out the channels."""
    if (marks := filled_of(record, shape)) is None or marks[tuple(window)].shape == marks.shape:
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


def _fits(packed: Mapping[str, Any], shape: Sequence[int]) -> bool:
    own, long = list(packed.get("shape", ())), [n for n in shape if n > 1]
    return own == long[max(len(long) - len(own), 0) :]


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
    rows = max(2**24 // planes.shape[-1], 1)
    for index in np.ndindex(planes.shape[:-2]):
        for top in range(0, planes.shape[-2], rows):
            strip = np.asarray(planes[(*index, slice(top, top + rows))])
            count += int(np.count_nonzero(strip))
            parts.append(packer.compress(np.packbits(strip, axis=-1).tobytes()))
    text = base64.b64encode(b"".join([*parts, packer.flush()])).decode()
    packed: dict[str, Any] = {"pixels": count, "shape": [int(n) for n in marks.shape]}
    return packed | ({"zlib": text} if len(text) <= _LONGEST_MASK else {})


def _unpack(packed: Mapping[str, Any] | None) -> np.ndarray | None:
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
        return np.unpackbits(bits, axis=-1, count=width).view(bool)
    except (KeyError, TypeError, ValueError, zlib.error):
        return None
