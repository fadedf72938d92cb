"""What is known of a layer: its axes, its channels, the microscope and its history."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pint
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_kreg import files
from napari_kreg.image import names
from napari_kreg.image.acquisition import PER_CHANNEL
from napari_kreg.image.names import UNKNOWN
from napari_kreg.image.record import Record
from napari_kreg.plugin.layers.display import METADATA_KEY, details_of, role_of
from napari_kreg.plugin.layers.geometry import (
    displayed_axes,
    full_resolution,
    has_scale,
    layer_shape,
    world_matrix,
)
from napari_kreg.resolve.axes import likeliest_depths

_headers: WeakKeyDictionary[Layer, files.ImageFile | None] = WeakKeyDictionary()


def acquisition(
    image: files.ImageFile, path: Path, channels: Iterable[int], series: int = 0
) -> dict[str, Any]:
    """What a layer that holds `channels` of the file remembers, and passes on to its results."""

    def entry(values: Sequence[Any] | None, index: int) -> Any:
        return values[index] if values and index < len(values) else None

    return {
        "path": str(path.resolve()),
        "series": series,
        "flavor": image.flavor,
        "lengths": [image.length("T"), image.length("Z")],
        "modality": image.optics.modality,
        "na": image.optics.na,
        "refractive_index": image.optics.refractive_index,
        "confocal": image.optics.confocal,
        "processed": image.optics_and_history.processed,
        "channels": [
            {
                "index": index,
                "name": entry(image.channel_names, index),
                "color": entry(image.channel_colors, index),
                **{key: entry(getattr(image.optics, key), index) for key in PER_CHANNEL},
                "planes": [asdict(plane) for plane in image.planes if plane.c == index],
            }
            for index in channels
        ],
    }


def acquisition_of(layer: Layer) -> dict[str, Any]:
    return details_of(layer).get("acquisition") or {}


def path_of(layer: Layer) -> str | None:
    """The file that it was read or made from."""
    return acquisition_of(layer).get("path") or layer.source.path


def history_of(layer: Layer) -> dict[str, Any]:
    """A copy of its details. A layer that another reader opened has only its file's record."""
    header = file_header(layer)
    return dict(details_of(layer)) if header is None else {"record": header.record}


def record_in(details: dict[str, Any]) -> Record | None:
    """A lazy result has a function in its place, which reads the mask: call this in a worker."""
    record, warnings = details.get("record"), details.get("warnings")
    record = record() if callable(record) else record
    return record | {"warnings": warnings} if record and warnings else record


def optics_of(known: Sequence[dict[str, Any]], channels: Sequence[dict[str, Any]]) -> files.Optics:
    """The objective, if all layers agree on it, and what is said of each channel."""
    found: dict[str, Any] = {}
    for key in ("na", "refractive_index", "confocal", "modality", "processed"):
        if len({one.get(key) for one in known}) == 1:
            found[key] = known[0].get(key)
    for key in PER_CHANNEL:
        if any(values := tuple(channel.get(key) for channel in channels)):
            found[key] = values
    return files.Optics(**found)


def channel_order(acquisitions: Sequence[Mapping[str, Any]]) -> list[int]:
    """Positions that put channels of one file into the file's order, and leave others alone."""
    order = list(range(len(acquisitions)))
    if len({one.get("path") for one in acquisitions}) == 1 and all(acquisitions):
        order.sort(key=lambda position: acquisitions[position]["channels"][0]["index"])
    return order


def calibration(axes: Sequence[files.Axis]) -> dict[str, Any]:
    """The keywords that give a layer these axes. Dots per inch are no pixel size."""
    axes = [files.Axis(axis.name) if axis.unit == "inch" else axis for axis in axes]
    return {
        "scale": tuple(axis.size or 1.0 for axis in axes),
        "translate": tuple(axis.origin or 0.0 for axis in axes),
        "units": tuple(_known_unit(axis.unit if axis.size else None) for axis in axes),
        "axis_labels": tuple(
            str(index) if axis.name == "Q" else axis.name
            for index, axis in enumerate(axes, -len(axes))
        ),
    }


def _known_unit(unit: str | None) -> str:
    try:
        pint.get_application_registry().Unit(unit or "pixel")
    except Exception:  # pint's parser raises many kinds of error on free text
        return "pixel"
    return unit or "pixel"


def file_header(layer: Layer) -> files.ImageFile | None:
    """The metadata in the file of a layer that another reader opened, if they fit the layer."""
    if not layer.source.path or acquisition_of(layer) or role_of(layer) is not None:
        return None
    if layer not in _headers:
        try:
            _headers[layer] = files.read_image(Path(layer.source.path)).blank()
        except (OSError, ValueError, ImportError):
            _headers[layer] = None
    header = _headers[layer]
    forms = () if header is None else (header, header.squeezed())
    return next((form for form in forms if form.data.shape == full_resolution(layer).shape), None)


def lacks_calibration(layer: Layer) -> bool:
    """Whether the layer's file has a pixel size or optics that its reader dropped."""
    header = file_header(layer)
    if header is None or has_scale(layer):
        return False
    return bool(header.axis("X").micrometers or header.optics.na)


def take_calibration(layer: Image, others: Iterable[Layer]) -> None:
    """Give `layer` its file's axes and optics. Masks and results that lie on it stay on it."""
    header = file_header(layer)
    if header is None:
        raise ValueError(f"The file of “{layer.name}” cannot be read, or has another shape now.")
    keywords = calibration(header.axes[: layer.ndim])
    for moved in [layer, *(other for other in others if _belongs_on(other, layer))]:
        for name, values in keywords.items():
            setattr(moved, name, values[-moved.ndim :])
    found = acquisition(header, Path(str(layer.source.path)), range(header.length("C")))
    layer.metadata[METADATA_KEY] = details_of(layer) | {
        "acquisition": found,
        "record": header.record,
    }


def _belongs_on(other: Layer, image: Image) -> bool:
    if other is image or other.ndim > image.ndim or role_of(other) == "psf":
        return False
    if isinstance(other, Image) and role_of(other) is None:
        return False
    is_raster = isinstance(other, Image | Labels)
    if is_raster and layer_shape(other)[-2:] != layer_shape(image)[-2:]:
        return False
    own = slice(-other.ndim - 1, None)
    return bool(np.allclose(world_matrix(other), world_matrix(image)[own, own]))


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


def with_letters(letters: Iterable[str], usual: Iterable[tuple[int | None, str]]) -> str:
    """An unknown axis gets its `usual` letter, unless another axis has that."""
    found = list(letters)
    for axis, letter in usual:
        if axis is not None and found[axis] == UNKNOWN and letter not in found:
            found[axis] = letter
    return "".join(found)


def _slider_letter(viewer: ViewerModel, axis: int) -> str:
    if -axis > len(viewer.dims.axis_labels):
        return UNKNOWN
    label = viewer.dims.axis_labels[axis]
    # napari copies every layer's labels to the sliders, where they say nothing of other layers.
    copied = any(x.ndim >= -axis and x.axis_labels[axis] == label for x in viewer.layers)
    return UNKNOWN if copied else letter_of(label)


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
