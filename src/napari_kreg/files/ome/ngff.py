"""OME-Zarr 0.1 to 0.6, and plain Zarr arrays, through zarr-python."""

import itertools
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from napari_kreg.files import atomic, colors, entries, limits, streams
from napari_kreg.files.series import choose
from napari_kreg.image import windows
from napari_kreg.image.model import RECORD_KEY, UNKNOWN, Axis, Image, calibrated, guessed_axes
from napari_kreg.runtime.warning import warn

_PLAIN = "zarr-array"
_VERSION_5 = "ome-zarr-0.5"
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_COLORS = (*colors.RGB, "FF00FF", "00FFFF", "FFFF00")
_NEWEST = (0, 6)
_COARSEST_LEVEL = 1024


def read(path: Path, series: int | None) -> Image:
    return read_levels(path, series, most=1)[0]


def read_levels(path: Path, series: int | None, most: int | None = None) -> list[Image]:
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        image = streams.image_of(node, path, _plain_axes(node), flavor=_PLAIN)
        return [image.described(node.attrs.get(RECORD_KEY))]
    _require_known_version(node, path)
    node = _image_group(node, path, series)
    folder = path / node.path
    _require_known_version(node, path)
    ome = _ome_entries(node)
    multiscale = ome["multiscales"][0]
    finest, *coarser = multiscale["datasets"][:most]
    data: Any = node[finest["path"]]
    channels = ome.get("omero", {}).get("channels", [])
    own: Any = node.attrs.get(RECORD_KEY, {})
    axes, forwards = _ome_axes(multiscale, finest, data.shape, path)
    image = streams.image_of(
        data,
        path,
        axes,
        labels="image-label" in ome,
        alpha=bool(own.get("alpha")),
        flavor=_VERSION_5 if "ome" in node.attrs else "ome-zarr",
        display={"name": multiscale.get("name"), "channels": channels},
        record=own.get("record"),
    )
    names = (channel.get("label") or "" for channel in channels)
    shown = (re.fullmatch("#?([0-9A-F]{6})", str(c.get("color")).upper()) for c in channels)
    image = entries.with_channels(image, names, (found and found[1] for found in shown))
    levels = (streams.image_of(node[level["path"]], path, image.axes) for level in coarser)
    each = [_with_optics(image, folder).with_extras(own.get("extras")), *levels]
    if all(forwards):
        return each
    turned = tuple(slice(None, None, 1 if forward else -1) for forward in forwards)
    return [replace(level, data=level.data[turned], stored=None) for level in each]


def _with_optics(image: Image, folder: Path) -> Image:
    """bioformats2raw keeps them in OME-XML, beside its numbered images."""
    xml = folder.parent / "OME" / "METADATA.ome.xml"
    if not (folder.name.isdigit() and xml.is_file()):
        return image
    from napari_kreg.files.ome import xml_reading  # slow to import

    try:
        told = xml_reading.read(image, xml.read_text("utf-8"), int(folder.name))
    except (LookupError, SyntaxError, ValueError):
        warn(f"{xml.name} cannot be read, so the optics are unknown.")
        return image
    return replace(image, optics=told.optics, planes=told.planes)


def _require_known_version(group: zarr.Group, path: Path) -> None:
    ome = _ome_entries(group)
    version = ome.get("version") or (ome.get("multiscales") or [{}])[0].get("version")
    if tuple(map(int, re.findall(r"\d+", str(version))[:2])) > _NEWEST:
        raise limits.UnreadableError(
            f"{path.name} is OME-Zarr of version {version}, and the newest that can be read is "
            "0.6; update napari-kreg, or save it as 0.5."
        )


def prepare(image: Image, path: Path) -> Image:
    unnamed = UNKNOWN in image.squeezed().names
    if not path.name.lower().endswith(".ome.zarr") and (image.flavor == _PLAIN or unnamed):
        return replace(image, flavor=_PLAIN)
    if not image.flavor.startswith("ome-zarr"):
        image = replace(image, flavor="ome-zarr", display={})
    if image.length("C") == 1 and "S" in image.names:
        image = image.in_order("TSZYX")
        axes = tuple(Axis("C") if axis.name == "S" else axis for axis in image.axes)
        shown = colors.RGB if image.length("S") == 3 else None
        image = replace(image.without_channels(), axes=axes, channel_colors=shown)
    # Dots per inch are no pixel size, and viewers would take them for one.
    image = image.with_axes(Axis(axis.name) for axis in image.axes if axis.unit == "inch")
    return image.in_order("TCZYX")


class _PatientStore(LocalStore, atomic.Patient):
    """Zarr writes many chunks at once, and the others would go on after one has failed."""

    async def set(self, key: str, value: Any) -> None:
        with self.holding_back():
            await super().set(key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        with self.holding_back():
            await super().set_if_not_exists(key, value)


def write(image: Image, path: Path, report: streams.Report | None) -> None:
    store = _PatientStore(path)
    with store.checked(report) as checked:
        _write(image, store, checked)


def _write(image: Image, store: LocalStore, report: streams.Report) -> None:
    data = image.data
    # Version 0.4, on Zarr format 2, is the one that every viewer opens.
    version_5 = image.flavor == _VERSION_5
    layout: dict[str, Any] = {"dtype": data.dtype, "chunks": streams.plane_chunks(data.shape)}
    if image.flavor == _PLAIN:
        attributes: Any = {RECORD_KEY: image.description()}
        array = zarr.create_array(store, shape=data.shape, attributes=attributes, **layout)
        streams.store(data, array, report)
        return
    layout["chunks"] = (1,) * (data.ndim - 2) + tuple(min(n, 512) for n in data.shape[-2:])
    if version_5:
        layout["dimension_names"] = list(image.names.lower())
    else:
        layout["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    group = zarr.create_group(store, zarr_format=3 if version_5 else 2)
    level, levels = group.create_array("0", shape=data.shape, **layout), 1
    streams.store(data, level, report)
    while max(level.shape[-2:]) > _COARSEST_LEVEL and min(level.shape[-2:]) > 1:
        shape = (*level.shape[:-2], level.shape[-2] // 2, level.shape[-1] // 2)
        coarse = group.create_array(str(levels), shape=shape, **layout)
        _halve(level, coarse, labels=image.labels)
        level, levels = coarse, levels + 1
    ome = {"multiscales": [_multiscale(image, levels)], **_omero(image, level)}
    if image.labels:
        ome["image-label"] = {"version": "0.5" if version_5 else "0.4"}
    if version_5:
        ome = {"ome": {"version": "0.5", **ome}}
    else:
        ome["multiscales"][0]["version"] = "0.4"
    own = {"alpha": image.alpha, "record": image.record}
    group.attrs.update(ome | {RECORD_KEY: own | {"extras": image.extras(("optics", "planes"))}})


def _ome_entries(group: zarr.Group) -> dict[str, Any]:
    attributes: dict[str, Any] = dict(group.attrs)
    return attributes.get("ome", attributes)


def _image_group(group: zarr.Group, path: Path, series: int | None) -> zarr.Group:
    """The group itself, or one of the numbered images that bioformats2raw puts into it."""
    if "multiscales" in _ome_entries(group):
        choose(path, series, 1)
        return group
    images = {
        int(name): child
        for name, child in group.groups()
        if name.isdigit() and "multiscales" in _ome_entries(child)
    }
    if images:
        return images[choose(path, series, list(images))]
    raise limits.UnreadableError(
        f"{path.name} is a Zarr group but not one image; give the path of an image inside it."
    )


def _plain_axes(array: zarr.Array) -> tuple[Axis, ...]:
    given: Any = getattr(array.metadata, "dimension_names", None)
    names = [str(name).upper() for name in given or array.attrs.get("_ARRAY_DIMENSIONS", ())]  # type: ignore[union-attr]
    if "Y" not in names or "X" not in names:
        return guessed_axes(array.shape)
    return tuple(map(Axis, entries.letters(names, "TCZYX")))


def _steps(transformations: Any, path: Path) -> list[dict[str, Any]]:
    """The scales and translations in their order, out of the sequences of version 0.6."""
    steps = []
    for step in transformations or []:
        kind = step.get("type")
        if kind == "sequence":
            steps += _steps(step["transformations"], path)
        elif kind in ("scale", "translation") and kind in step:
            steps.append(step)
        elif kind != "identity":
            raise limits.UnreadableError(
                f"{path.name} places its pixels by a transformation ({kind}) that cannot be read; "
                "save it as OME-Zarr of version 0.5, with a scale and a translation."
            )
    return steps


def _ome_axes(
    multiscale: dict[str, Any], dataset: dict[str, Any], shape: tuple[int, ...], path: Path
) -> tuple[tuple[Axis, ...], list[bool]]:
    """And whether each runs forwards. One that does not is described as it will be once turned."""
    scale, origin = np.ones(len(shape)), np.zeros(len(shape))
    own, shared = (owner.get("coordinateTransformations") or [] for owner in (dataset, multiscale))
    if systems := multiscale.get("coordinateSystems"):
        # From version 0.6, the shared transformations lead on to other coordinate systems.
        if shared:
            warn("Only the first coordinate system of this OME-Zarr 0.6 is kept.")
        target = own[-1].get("output") if own else None
        target = target.get("name") if isinstance(target, dict) else target
        multiscale, shared = next((s for s in systems if s.get("name") == target), systems[0]), []
    for step in _steps([*own, *shared], path):
        scale, origin = scale * step.get("scale", 1), origin * step.get("scale", 1)
        origin += step.get("translation", 0)
    # Before version 0.4 axes were bare names, and before 0.3 always these five.
    listed = multiscale.get("axes", "tczyx")
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    names = [
        {"time": "T", "channel": "C"}.get(entry.get("type", ""), entry["name"].upper())
        for entry in axes
    ]
    if "Y" not in names or "X" not in names:
        names[-2:] = "YX"
    letters = entries.letters(names, "TCZYX")
    origin += np.minimum(scale, 0) * np.subtract(shape, 1)
    found = tuple(
        calibrated(name, size, entry.get("unit"), start or None)
        for name, entry, size, start in zip(letters, axes, scale, origin.tolist(), strict=True)
    )
    return found, (scale >= 0).tolist()


def _halve(fine: zarr.Array, coarse: zarr.Array, *, labels: bool) -> None:
    """Fill `coarse`, one chunk at a time, with the means of 2 × 2 pixels."""
    for window in windows.tiles(coarse.shape, coarse.chunks):
        block = np.asarray(fine[windows.scaled(window, [1] * (coarse.ndim - 2) + [2, 2])])
        rows, columns = windows.shape_of(window)[-2:]
        quads = block.reshape(rows, 2, columns, 2)
        values = quads.max(axis=(1, 3)) if labels else quads.mean(axis=(1, 3))
        values = values if coarse.dtype.kind == "f" else values.round()
        coarse[window] = values.astype(coarse.dtype).reshape(windows.shape_of(window))


def _multiscale(image: Image, levels: int) -> dict[str, Any]:
    size = np.array([axis.size or 1.0 for axis in image.axes])
    origin = np.array([axis.origin or 0.0 for axis in image.axes])
    datasets = []
    for level in range(levels):
        scale = size * [2**level if name in "YX" else 1 for name in image.names]
        steps = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": (origin + (scale - size) / 2).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    axes = [
        {"name": a.name.lower(), "type": _TYPES[a.name], **({"unit": a.unit} if a.unit else {})}
        for a in image.axes
    ]
    return {"name": image.display.get("name") or "image", "axes": axes, "datasets": datasets}


def _omero(image: Image, coarsest: Any) -> dict[str, Any]:
    """Channel names live among the display settings, which must have a colour and a range."""
    channels = image.display.get("channels")
    if channels and len(channels) == image.length("C"):
        return {"omero": {"channels": channels}}
    if not (image.channel_names or image.channel_colors):
        return {}
    count = image.length("C")
    names = image.channel_names or ("",) * count
    usual = itertools.cycle(_COLORS if count > 1 else ["FFFFFF"])
    shown = image.channel_colors or tuple(itertools.islice(usual, count))
    middle = tuple(
        slice(None) if name in "CYX" else n // 2
        for name, n in zip(image.names, coarsest.shape, strict=True)
    )
    planes = np.nan_to_num(np.asarray(coarsest[middle], float), posinf=0, neginf=0)
    channels = []
    for name, color, plane in zip(names, shown, planes.reshape(count, -1), strict=False):
        low, high = float(plane.min()), float(plane.max())
        window = {"min": low, "max": high, "start": low, "end": high}
        channels.append({"label": name, "color": color, "active": True, "window": window})
    return {"omero": {"channels": channels}}
