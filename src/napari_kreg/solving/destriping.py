"""Destriping a job, and saying what was removed."""

import time
from functools import partial
from typing import Any

from napari_kreg.image import arrays
from napari_kreg.method.destriping.patterns import Look
from napari_kreg.method.destriping.search import Measured
from napari_kreg.method.destriping.stack import Destriper, Patterns
from napari_kreg.options import OPTIONS, values
from napari_kreg.resolve import Job
from napari_kreg.result import Result
from napari_kreg.runtime.dtypes import float_dtype
from napari_kreg.runtime.version import package_version
from napari_kreg.runtime.warning import warn
from napari_kreg.solving.planes import (
    Planes,
    SharedStripes,
    Wording,
    lean_in_degrees,
    planes_of,
    require_room,
)


def destripe(job: Job) -> Result:
    started = time.perf_counter()
    planes = planes_of(job)
    require_room(planes)
    say = partial(_say, wording=planes.wording())
    strength = OPTIONS["strength"].read("strength", job.step["strength"])
    given = _given(job.step["shared"], planes)
    destriper = Destriper(planes.stack, planes.axes, given, strength, say)
    settings: dict[str, Any] = {
        "task": "destripe",
        "along": planes.along,
        "strength": strength,
        "spatial_axes": planes.plane,
        "channel_axis": planes.order[0],
        "memory": planes.stack.memory,
        **dict.fromkeys(("stripes", "removed", "remaining")),
    }
    if arrays.is_lazy(planes.stack.image):
        result = destriper.lazily()
    else:
        size = planes.stack.image.size * float_dtype(planes.stack.image.dtype).itemsize
        values.require_room_for("The result", size, "pass a Dask array, which gives a lazy result")
        result, by_plane = destriper.in_memory(planes.own_order)
        order = [axis for axis in planes.own_order if axis < by_plane.ndim]
        found = by_plane.transpose(order).ravel().tolist()
        settings |= _described(found, planes, min(strength, 1))
        settings["remaining"] = say(*found)
    result = planes.restored(result)
    settings |= {"version": package_version(), "seconds": time.perf_counter() - started}
    return Result(result, result, settings)


def _given(shared: Any, planes: Planes) -> list[Patterns] | None:
    if shared is None:
        return None
    if not isinstance(shared, SharedStripes):
        raise TypeError(
            f"shared is a {type(shared).__name__}: give the result of analysis.shared_stripes."
        )
    shape, channels = planes.stack.shape, len(planes.stack.image)
    if (shared.shape, len(shared.patterns)) != (shape, channels):
        raise ValueError(
            f"shared was measured on {len(shared.patterns)} channels of {shared.shape} pixels, but "
            f"the image has {channels} of {shape}: measure it on images like this one."
        )
    wanted = (None, *planes.axes)
    return [tuple(p for p in own if p.look.along in wanted) for own in shared.patterns]


def _described(found: list[Measured], planes: Planes, share: float) -> dict[str, Any]:
    def figures(look: Look, is_shared: bool) -> dict[str, Any]:
        kind = "ripple" if look.along is None else "offset" if look.zero is None else "gain"
        along = None if look.along is None else planes.plane[look.along]
        changes = {"kind": kind, "along": along, "lean": lean_in_degrees(look), "shared": is_shared}
        return look._asdict() | changes | {"size": share * look.size}

    stripes, nothing = [], {"kind": "none", "size": 0.0, "zero": None}
    for plane in found:
        each = [figures(p.look, n < plane.shared) for n, p in enumerate(plane.patterns)]
        first = next((one for one in each if one["kind"] != "ripple"), [*each, nothing][0])
        stripes.append({key: first[key] for key in nothing} | {"patterns": each})
    axes = (one["along"] for plane in stripes for one in plane["patterns"])
    along = next((axis for axis in (planes.along, *axes) if axis is not None), None)
    return {"stripes": stripes, "along": along, "removed": _in_words(found, planes, share)}


def _in_words(found: list[Measured], planes: Planes, share: float) -> str:
    """Of a stack, it is what the middle one of the planes with a pattern had."""
    touched = [plane for plane in found if plane.patterns]
    if not touched:
        return "Found no stripes" + " that run this way" * (planes.along is not None) + "."
    plane, wording = touched[len(touched) // 2], planes.wording()
    listed = ", and ".join(
        wording.sized(pattern.look) + " (measured from all frames)" * (number < plane.shared)
        for number, pattern in enumerate(plane.patterns)
    )
    some = f", from {len(touched)} of {len(found)} planes" * (len(touched) < len(found))
    return "Removed " + f"{share:.0%} of " * (share < 1) + f"{listed}{some}."


def _say(*found: Measured, wording: Wording) -> str | None:
    """Warn of the first doubtful pattern, and of the first that remains."""
    messages = []
    if look := next((plane.doubtful for plane in found if plane.doubtful), None):
        messages.append(
            f"The {wording.name(look)} that were removed look like the specimen's own fibres or "
            "lines: look at the difference before you use the result."
        )
    if look := next((plane.remaining for plane in found if plane.remaining), None):
        advice = "they do not run along the given axis, so leave the direction to be found"
        if look.along is None:
            advice = "it cannot be told from a real grating"
        messages.append(f"The result still has {wording.name(look)}: {advice}.")
    for message in messages:
        warn(message)
    return " ".join(messages) or None
