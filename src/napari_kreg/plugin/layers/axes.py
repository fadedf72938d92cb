"""What a layer's axes mean: depth, time or channels."""

from __future__ import annotations

from napari.components import ViewerModel
from napari.layers import Image

from napari_kreg.image import names
from napari_kreg.image.names import UNKNOWN
from napari_kreg.plugin.layers.acquisition import file_header
from napari_kreg.plugin.layers.display import details_of
from napari_kreg.plugin.layers.geometry import displayed_axes, layer_shape
from napari_kreg.resolve.axes import likeliest_depths


def letter_of(label: str) -> str:
    return letter if (letter := names.letter_of(label)) != "S" else "C"


def axis_letters(layer: Image, viewer: ViewerModel) -> str:
    """T, C, Z, Y, X or Q for each axis: by the layer's labels, its origin, or else the sliders."""
    header = file_header(layer)
    origin = header.names[: layer.ndim] if header else details_of(layer).get("axes", "")
    origin = origin if len(origin) == layer.ndim else UNKNOWN * layer.ndim
    letters = ""
    for axis in range(-layer.ndim, 0):
        told = (letter_of(layer.axis_labels[axis]), origin[axis], _slider_letter(viewer, axis))
        letters += next((one for one in told if one in "TCZYX"), UNKNOWN)
    return letters


def _slider_letter(viewer: ViewerModel, axis: int) -> str:
    if -axis > len(viewer.dims.axis_labels):
        return UNKNOWN
    label = viewer.dims.axis_labels[axis]
    # napari copies every layer's labels to the sliders, where they say nothing of other layers.
    copied = any(x.ndim >= -axis and x.axis_labels[axis] == label for x in viewer.layers)
    return UNKNOWN if copied else letter_of(label)


def axis_name(layer: Image, letters: str, axis: int) -> str:
    if letters[axis] != UNKNOWN:
        return letters[axis]
    label = layer.axis_labels[axis]
    return f"Axis {label}" if label.lstrip("-").isdigit() else label


def possible_depths(layer: Image, viewer: ViewerModel, channel_axis: int | None) -> list[int]:
    """The sliders that could be a volume's third axis."""
    shape = layer_shape(layer)
    sliders = displayed_axes(layer, viewer)[:-2]
    return [axis for axis in sliders if axis != channel_axis and shape[axis] > 1]


def evident_depth(layer: Image, viewer: ViewerModel, channel_axis: int | None) -> int | None:
    """The third axis of a volume, unless that would be a guess."""
    letters = axis_letters(layer, viewer)
    depths = possible_depths(layer, viewer, channel_axis)
    found = likeliest_depths(letters, depths)
    return found[0] if len(found) == 1 else None


def spatial_axes(
    layer: Image, viewer: ViewerModel, channel_axis: int | None, *, volume: bool, depth: int | None
) -> tuple[int, ...]:
    """The displayed axes, and for a volume `depth`, which by default must be evident."""
    rows, columns = displayed_axes(layer, viewer)[-2:]
    if channel_axis in (rows, columns):
        raise ValueError(
            "The channel axis is one of the displayed axes: choose another under Channels, or "
            "roll the viewer's axes."
        )
    if not volume:
        return tuple(sorted((rows, columns)))
    depths = possible_depths(layer, viewer, channel_axis)
    if not depths:
        raise ValueError(f"“{layer.name}” has no third axis to restore as a volume.")
    depth = depth if depth in depths else evident_depth(layer, viewer, channel_axis)
    if depth is None:
        raise ValueError(
            f"Which axis of “{layer.name}” is the depth (z)? Choose it under “Depth axis”, so "
            "that channels or time points are not mixed."
        )
    return tuple(sorted((depth, rows, columns)))
