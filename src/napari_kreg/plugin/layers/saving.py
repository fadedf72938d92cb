"""Image layers as one file, with their calibration, channels, optics and recipe."""

import csv
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.utils.colormaps import ensure_colormap

from napari_kreg import files
from napari_kreg.batch import outputs
from napari_kreg.batch.orders import mask_path
from napari_kreg.image import Axis, Image, Plane
from napari_kreg.image.model import calibrated
from napari_kreg.image.names import UNKNOWN
from napari_kreg.plugin.layers.acquisition import (
    acquisition_of,
    channel_order,
    letter_of,
    optics_of,
    record_in,
    with_letters,
)
from napari_kreg.plugin.layers.brightness import sample
from napari_kreg.plugin.layers.display import details_in
from napari_kreg.plugin.layers.geometry import cut
from napari_kreg.runtime import progress
from napari_kreg.runtime.version import package_version

_FEWEST_LEVELS = 16

State = dict[str, Any]
"""The keywords in a layer's `as_layer_data_tuple()`."""


def as_file(
    layers: Sequence[tuple[Any, ...]], path: Path, opened: Iterable[str], flavor: str | None = None
) -> Image:
    """The layers' data tuples as the channels of one image. No pixel is read yet.

    `opened` are the paths of the files in the viewer, which are never written over. A TIFF's
    `flavor` is ome or imagej, by default as that of the layers' file.
    """
    known = [details_in(state["metadata"]).get("acquisition") or {} for _, state, *_ in layers]
    spare_originals(path, {*opened, *(one["path"] for one in known if one.get("path"))})
    order = channel_order(known)
    known, layers = [known[i] for i in order], [layers[i] for i in order]
    states = [state for _, state, *_ in layers]
    arrays = [cut(data[0] if state["multiscale"] else data, ()) for data, state, *_ in layers]
    _check_alike(arrays, states)

    data, axes, is_labels = arrays[0], _axes(states[0]), "rgb" not in states[0]
    names = "".join(axis.name for axis in axes)
    flavor = flavor or ("imagej" if known[0].get("flavor") == "imagej" else "ome")
    channels = known[0].get("channels", [])
    if "C" in names and len(arrays) > 1:
        raise ValueError("These layers have a channel axis already: save them one at a time.")
    if "C" in names:
        channels = channels if len(channels) == data.shape[names.index("C")] else []
    elif is_labels or states[0].get("rgb"):
        channels = []
    else:
        channels = [_channel(state, one) for state, one in zip(states, known, strict=True)]
    if len(arrays) > 1:
        at = len(axes) - 2 if flavor == "imagej" else int(names.startswith("T"))
        data = np.stack(arrays, at)
        axes.insert(at, Axis("C"))
    if flavor == "imagej" and names.count(UNKNOWN) == 1 and "Z" not in names:  # ImageJ's slices
        axes = [replace(axis, name="Z") if axis.name == UNKNOWN else axis for axis in axes]
    if UNKNOWN in names and ".ome." in path.name.lower():
        raise ValueError(
            f"“{states[0]['name']}” has an axis without a name, which an OME file needs: label "
            "the layer's axes Z, T or C, or save as a plain .tif."
        )

    def each(key: str) -> Any:
        values = tuple(channel[key] for channel in channels)
        return values if values and all(values) else None

    image = Image(
        data,
        tuple(axes),
        channel_names=each("name"),
        channel_colors=each("color"),
        alpha=bool(states[0].get("rgb")) and data.shape[-1] == 4,
        labels=is_labels,
        flavor=flavor,
        record=_record(states),
        optics=optics_of(known, channels),
    )
    # The planes' times and stage positions hold only while the planes are the file's.
    if all(one.get("lengths") == [image.length("T"), image.length("Z")] for one in known):
        image = image.with_planes(
            Plane(**plane | {"c": index})
            for index, channel in enumerate(channels)
            for plane in channel.get("planes", ())
        )
    if path.name.lower().endswith(".zarr"):
        image = replace(image, flavor="")
    files.check_writable(image, path)
    return image


def in_16_bits(image: Image) -> Image:
    """Rounded and never rescaled, so that intensities can still be measured."""
    values = sample(image.data[(0,) * (image.data.ndim - 2)] if image.is_lazy else image.data)
    if values.size and values.max() > 2**16 - 0.5:
        raise ValueError(
            f"The result reaches {values.max():,.0f}, and 16 bits end at 65,535: save it as floats."
        )
    if values.size and 0 < np.ptp(values) < _FEWEST_LEVELS and (values % 1).any():
        raise ValueError(
            f"The result's values span only {np.ptp(values):.3g}, so whole numbers would lose most "
            "of it: save it as floats."
        )
    return replace(image, data=outputs.converted(image.data, np.dtype(np.uint16)))


def write_mask(image: Image, beside: Path, opened: Iterable[str]) -> Path:
    path = mask_path(beside)
    spare_originals(path, opened)
    outputs.save_mask(image, path)
    return path


def write(image: Image, path: Path) -> None:
    """The file appears whole or not at all. The dialog has already asked about replacing one."""
    with progress.part(0.0, 1.0, "Saving", named=True):
        forward = progress.forwarding()  # Dask may report from its own threads

        def report(share: float) -> None:
            if forward is not None:
                forward(progress.Progress("Saving", share))

        files.write_image(image, path, overwrite=True, report=report)


def opened_paths(layers: Iterable[Layer]) -> set[str]:
    """The files that the layers were read or made from."""
    named = (path for x in layers for path in (x.source.path, acquisition_of(x).get("path")))
    return set(filter(None, named))


def spare_originals(path: Path, opened: Iterable[str]) -> None:
    sources: list[Path] = []
    for source in map(Path, opened):  # napari opens a folder as the stack of its images
        sources += files.images_in(source) if files.is_folder(source) else files.members(source)
    if files.harmful_outputs(sources, [path]):
        raise ValueError(
            f"Saving as {path.name} would change an original that is open: choose another name."
        )


def _check_alike(arrays: Sequence[Any], states: Sequence[State]) -> None:
    first = states[0]
    for array, state in zip(arrays[1:], states[1:], strict=True):
        alike = array.shape == arrays[0].shape and tuple(state["units"]) == tuple(first["units"])
        alike = alike and all(
            np.allclose(state[k], first[k]) for k in ("scale", "translate", "affine")
        )
        if not alike or state.get("rgb", True) or first.get("rgb", True):
            raise ValueError(
                f"“{first['name']}” and “{state['name']}” are not channels of one image: they "
                "differ in size or position, are in colour, or are labels. Save them one at a time."
            )
    for state in states:
        linear = np.array(state["affine"])[:-1, :-1] @ state["rotate"]
        turned = not np.allclose(linear, np.diag(abs(linear.diagonal())))
        if turned or np.any(state["shear"]) or min(state["scale"]) < 0:
            warnings.warn(
                f"The file keeps the pixels of “{state['name']}”, but not how the layer is turned.",
                stacklevel=2,
            )


def _axes(state: State) -> list[Axis]:
    letters = [letter_of(label) for label in state["axis_labels"]]
    restored = details_in(state["metadata"]).get("axes", "")
    if len(restored) == len(letters):
        letters = [b if a == UNKNOWN else a for a, b in zip(letters, restored, strict=True)]
    affine = np.array(state["affine"])  # napari applies it after the scale
    zoom = np.linalg.norm(affine[:-1, :-1], axis=0)
    origin = affine[:-1, :-1] @ state["translate"] + affine[:-1, -1]
    named = with_letters(letters, [(-1, "X"), (-2, "Y")])
    entries = zip(named, zoom * state["scale"], state["units"], origin, strict=True)
    axes = [calibrated(n, size, str(unit), float(at) or None) for n, size, unit, at in entries]
    return axes + [Axis("S")] * bool(state.get("rgb"))


def _channel(state: State, known: dict[str, Any]) -> dict[str, Any]:
    own = known["channels"][0] if len(known.get("channels", ())) == 1 else {}
    colors = ensure_colormap(state["colormap"]).colors[:, :3]
    brightest = (1, 1, 1) if colors[0].any() else colors[-1]  # only a ramp from black has a colour
    return own | {
        "name": own.get("name") or state["name"],
        "color": "".join(f"{round(255 * float(part)):02X}" for part in brightest),
    }


def _record(states: Sequence[State]) -> dict[str, Any] | None:
    """Channels from different runs each keep their own."""
    records = [record_in(details_in(state["metadata"])) for state in states]
    if not any(records):
        return None
    if all(record == records[0] for record in records):
        return records[0]
    return {"version": package_version(), "channels": records}


def write_csv(header: Sequence[str], lines: Iterable[Iterable[Any]], path: str | Path) -> None:
    """A spreadsheet takes no cell of it for a formula, whatever a layer is called."""

    def as_text(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith((*"=+-@\t\r\n",))
        return f"'{cell}" if is_formula else cell

    # The byte-order mark tells spreadsheets that the file is UTF-8.
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows([header, *(map(as_text, line) for line in lines)])
