"""A run in words: along which axes, on how much of the image, and with what noise."""

import math
from typing import Any

import numpy as np
from napari.layers import Image

from napari_kreg.image.names import UNKNOWN
from napari_kreg.image.windows import shape_of
from napari_kreg.options import TASKS
from napari_kreg.plugin.layers.geometry import has_length_units, layer_shape
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.results import Output
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.result import noise_in_words

_MOST_PIXELS = 2**24  # counted on the GUI thread
_SUSPICIOUS = 0.2


def percent(share: float) -> str:
    return "less than 0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def counted(count: int, noun: str = "pixel") -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def coverage(
    mask: LayerMask, selection: Selection, *, invert: bool, all_frames: bool
) -> tuple[str, bool]:
    """A sentence, and whether it deserves a warning. Of a large stack one plane is counted."""
    window, place = selection.window, "the image"
    if math.prod(shape_of(window)) > _MOST_PIXELS:
        window, place = selection.view, "this plane"
    if math.prod(selection.shape if all_frames else shape_of(window)) > _MOST_PIXELS:
        return "", False
    marks = mask.render(window) != invert
    share = np.count_nonzero(marks) / marks.size
    if not share:
        return f"Nothing is marked in {place} yet.", False
    text = f"The mask covers {percent(share)} of {place}."
    frames = marks.any(axis=selection.spatial[-2:])
    if not frames.all():
        text += f" It has marks on {frames.sum()} of {frames.size} frames."
    return text, share > _SUSPICIOUS


def summary(job: Restoration, output: Output, seconds: float) -> str:
    """One sentence, and under it what the steps advise."""
    steps = [done.settings for done in output.steps]
    fill = next((one for one in steps if one["recipe"]["task"] == "inpaint"), {})
    missing, lifted = fill.get("missing_pixels"), fill.get("lifted_pixels")
    if missing == 0 and not lifted and job.is_fill:
        return "The mask is empty here, so the result is a copy of the image."
    said = [f"lifted a shadow from {counted(lifted)}"] if lifted else []
    if missing:
        share = f" ({percent(output.filled)})" if output.filled else ""
        said.append(f"filled {counted(missing)}{share}" + " synthetically" * job.is_synthetic)
    said += [TASKS[step.task].suffix for step in job.tasks if step.task != "inpaint" or not said]
    *first, last = said or ["done"]
    text = f"{', '.join(first)} and {last}" if first else last
    hints = dict.fromkeys(one["hint"] for one in steps if "hint" in one)
    return "\n".join([f"{text[0].upper()}{text[1:]} in {seconds:.1f} s.", *hints])


def noise_found(settings: dict[str, Any], selection: Selection) -> list[str]:
    """At most one sentence."""
    words = noise_in_words(settings, selection.channel_names).replace("σ = ", "about ±")
    return [f"Found {'in ' * (selection.channel_count > 1)}{words}."] * bool(words)


def describe_axis(layer: Image, letters: str, axis: int) -> str:
    return f"{_axis_name(layer, letters, axis)} (length {layer_shape(layer)[axis]})"


def in_words(layer: Image, selection: Selection) -> str:
    """The axes that Run will use, with their lengths."""

    def named(axis: int) -> str:
        return f"{_axis_name(layer, selection.letters, axis)} ({selection.shape[axis]})"

    kind = "Volume" if len(selection.spatial) == 3 else "Plane"
    text = f"{kind}: {' × '.join(map(named, selection.spatial))}"
    if selection.channel_count > 1 and not selection.rgb:
        text += f", in {selection.channel_count} channels"
    if selection.sliders:
        text += f", for each {' and '.join(map(named, selection.sliders))}"
    if has_length_units(layer):
        axes = zip(selection.spatial, selection.spacing, strict=True)
        sizes = [f"{n:.3g}" if layer.units[a].is_compatible_with("meter") else "?" for a, n in axes]
        text += f"\nPixel: {' × '.join(sizes)} {layer.units[selection.spatial[-1]]:~P}"
    return text


def _axis_name(layer: Image, letters: str, axis: int) -> str:
    if letters[axis] != UNKNOWN:
        return letters[axis]
    label = layer.axis_labels[axis]
    return f"Axis {label}" if label.lstrip("-").isdigit() else label
