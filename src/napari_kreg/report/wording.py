"""Places, lengths and figures in words, alike in the panel and in a report."""

import math
from collections.abc import Sequence

from napari_kreg.analysis import Light, Verdict
from napari_kreg.analysis.judging.verdicts import number
from napari_kreg.image import Axis, Image, units

_CLEAR = 10  # an object's flux over its noise


def unit_of(axes: Sequence[Axis]) -> str:
    """Of the lengths that `sizes_of` gives."""
    if not _is_calibrated(axes):
        return "px"
    unit = axes[-1].unit or "units"
    return (unit in units.MICROMETERS and units.ome_symbol(unit)) or unit


def sizes_of(axes: Sequence[Axis]) -> list[float]:
    """A pixel's sides, in the last axis's unit."""
    if not _is_calibrated(axes):
        return [1.0] * len(axes)
    last = axes[-1]
    if last.micrometers and last.size:
        return [(axis.micrometers or 0) * last.size / last.micrometers for axis in axes]
    return [axis.size or 1.0 for axis in axes]


def _is_calibrated(axes: Sequence[Axis]) -> bool:
    if any(axis.unit == "inch" for axis in axes):  # a print setting
        return False
    has_one_unit = len({axis.unit for axis in axes}) == 1 and any(axis.size for axis in axes)
    return has_one_unit or all(axis.micrometers for axis in axes)


def place(image: Image, window: Sequence[slice], shape: Sequence[int]) -> str:
    """Such as "T = 3, X from 0 to 511", counted from 0. Empty for all of the image."""
    said = []
    for axis, (name, part, n) in enumerate(zip(image.names, window, shape, strict=True)):
        name, last = f"axis {axis}" if name == "Q" else name, part.stop - 1
        if part.stop - part.start < n:
            span = f"= {last}" if part.start == last else f"from {part.start} to {last}"
            said.append(f"{name} {span}")
    return ", ".join(said)


def length(value: float, unit: str) -> str:
    if math.isinf(value):
        return "only noise"
    return "–" if math.isnan(value) else f"{number(value)} {unit}"


def percent_with_noise(light: Light) -> str:
    """The raw sum is noisy, and so is any share of it."""
    if math.isnan(light.kept):
        return "–"
    return f"{light.kept:.0%} ± {light.noise / abs(light.raw):.0%}"


def figures(verdict: Verdict, unit: str) -> list[tuple[str, str]]:
    """Each figure's name and value."""
    raw, result = (length(period, unit) for period in verdict.resolution)
    share = verdict.light.kept if verdict.light else math.nan
    rows = [
        ("Residual", "–" if math.isnan(verdict.rms) else f"{verdict.rms:.2f} σ"),
        ("Places marked", f"{verdict.lost:,} lost, {verdict.made_up:,} made up"),
        ("Resolution, raw", raw),
        ("Resolution, result", result),
        ("Light kept", "–" if math.isnan(share) else f"{share:.1%}"),
    ]
    kept = sorted(one.kept for one in verdict.objects.values() if abs(one.raw) > _CLEAR * one.noise)
    if len(kept) > 1:
        rows.append((f"In {len(kept):,} clear objects", f"{kept[0]:.0%} to {kept[-1]:.0%}"))
    elif kept:
        rows.append(("In 1 clear object", f"{kept[0]:.1%}"))
    return rows
