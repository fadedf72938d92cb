"""An `Image` as an `xarray.DataArray`, and back.

What belongs to a channel or a pixel is in the coordinates, so that it follows any selection.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_kreg.image import arrays, names, record, units
from napari_kreg.image.acquisition import PER_CHANNEL, Acquisition, number
from napari_kreg.image.model import RECORD_KEY, UNKNOWN, Axis, Image, calibrated
from napari_kreg.runtime.warning import warn

if TYPE_CHECKING:
    import xarray

_OF_THE_MICROSCOPE = ("na", "refractive_index", "confocal", "modality", "processed")
_UNEVEN = 0.01  # of a step
_LEAST_WAVELENGTH = 200  # nm; smaller whole numbers count channels
_FINEST_PIXEL = 1e-5  # µm
_NO_UNIT = "pixel"


@dataclass(frozen=True, eq=False)
class Original:
    """The file's own metadata, with the coordinates by which a selection is traced back to it."""

    image: Image
    coordinates: dict[str, np.ndarray]

    def __deepcopy__(self, memo: Any) -> Original:
        return self

    def __repr__(self) -> str:
        return "the rest of the file's metadata"


def to_xarray(image: Image) -> xarray.DataArray:
    import xarray  # slow to import

    dims = [
        f"dim_{index}" if name == UNKNOWN or name in image.names[:index] else name
        for index, name in enumerate(image.names)
    ]
    coords: dict[str, Any] = {
        dim: (dim, *_coordinate(axis, n))
        for dim, axis, n in zip(dims, image.axes, image.data.shape, strict=True)
    }
    each: dict[str, Any] = {"C": image.channel_names, "color": image.channel_colors}
    for key in PER_CHANNEL:
        each[key] = [np.nan if one is None else one for one in getattr(image.optics, key)]
    for key, values in each.items():
        if values and len(values) == image.length("C"):
            coords[key] = ("C", list(values)) if "C" in dims else values[0]
    optics = image.optics_and_history
    attrs = {key: getattr(optics, key) for key in _OF_THE_MICROSCOPE} | {"record": image.record}
    array = xarray.DataArray(image.data, coords, dims)
    array.attrs = {key: value for key, value in attrs.items() if value is not None}
    array.attrs[RECORD_KEY] = Original(image.without_pixels(), {d: array[d].values for d in dims})
    return array


def has_own_ticks(axis: Axis) -> bool:
    """Whether its coordinates are uneven times or wavelengths, for which no step can stand."""
    if axis.ticks is None or axis.ticks.dtype.kind not in "iufmM":
        return False
    if axis.size or axis.name in "ZYXS":
        return False
    are_whole = axis.ticks.dtype.kind in "iu"
    if axis.name == "C":
        return not are_whole or axis.ticks.min() >= _LEAST_WAVELENGTH
    return len(axis.ticks) > 1 and (not are_whole or len(set(np.diff(axis.ticks))) > 1)


def _coordinate(axis: Axis, length: int) -> tuple[np.ndarray, dict[str, Any]]:
    if has_own_ticks(axis) and len(ticks := np.asarray(axis.ticks)) == length:
        return ticks, {}
    if axis.size is None or axis.unit == "inch" or axis.name in "CS":
        return np.arange(length), {}
    scales, unit = (units.SECONDS, "s") if axis.name == "T" else (units.MICROMETERS, "µm")
    scale = scales.get(axis.unit or "", 1.0)
    unit = unit if axis.unit in scales else axis.unit or _NO_UNIT
    return ((axis.origin or 0) + axis.size * np.arange(length)) * scale, {"units": unit}


def from_xarray(array: Any, name: str = "image") -> Image:
    data, letters = arrays.computable(name, array), names.letters_of(array.dims)
    coords, attrs = getattr(array, "coords", {}), getattr(array, "attrs", {})
    dims = dict(zip(letters, array.dims, strict=True))
    along = (coords[dim] if dim in coords else None for dim in array.dims)  # noqa: SIM401
    # The nd2 library counts time in ms, and does not say so.
    is_nd2 = isinstance(told := attrs.get("metadata"), dict) and "experiment" in told
    own = (_axis(*pair, "ms" if is_nd2 else "s") for pair in zip(letters, along, strict=True))
    image = Image(data, tuple(own), record=attrs.get("record"))

    def each(key: Any) -> list[Any]:
        values = np.ravel(coords[key].values).tolist() if key in coords else []
        return values if len(values) == image.length("C") else []

    def texts(key: Any) -> tuple[str, ...] | None:
        return tuple(each(key)) if all(isinstance(one, str) for one in each(key) or [0]) else None

    lens: dict[str, Any] = {
        key: value
        for key in _OF_THE_MICROSCOPE
        if isinstance(value := attrs.get(key), str | numbers.Real | np.bool_)  # BioIO has others
    }
    for key in PER_CHANNEL:
        values = tuple(map(bool if key == "transmitted" else number, each(key)))
        lens[key] = values if any(values) else ()
    image = replace(
        image,
        channel_names=texts(dims.get("C", "C")),
        channel_colors=texts("color"),
        optics=Acquisition(**lens),
        alpha=image.length("S") == 4,
    )
    original = attrs.get(RECORD_KEY)
    if isinstance(original, Original):
        image = _traced_back(image, array, original)
    axes = [
        replace(axis, dim=dim, ticks=coords[dim].values if dim in coords else None)
        for axis, dim in zip(image.axes, array.dims, strict=True)
    ]
    return replace(image, axes=tuple(axes))


def _axis(name: str, coordinate: Any, time_unit: str) -> Axis:
    """Coordinates are µm and s, unless they name a unit or merely count."""
    if coordinate is None or name in "CS" or coordinate.size < 2:
        return Axis(name)
    values, unit = coordinate.values, _unit_of(coordinate)
    if values.dtype.kind in "mM":
        values, unit = (values - values[0]) / np.timedelta64(1, "s"), "s"
    if values.dtype.kind not in "iuf":
        return Axis(name)
    step = (float(values[-1]) - float(values[0])) / (len(values) - 1)
    if unit is None and (name == UNKNOWN or (values.dtype.kind != "f" and abs(step) == 1)):
        return Axis(name)
    if unit is None and values.dtype.kind != "f" and name in "YX":
        return Axis(name)
    if not np.allclose(np.diff(values.astype(float)), step, rtol=_UNEVEN, atol=0):
        if name in "ZYX":
            warn(f"{name} has uneven steps, so it has no pixel size.")
        return Axis(name)
    digits = 7 if values.dtype == np.float32 else 10
    origin = float(values[0]) if step > 0 else 0
    if unit is None and name != "T" and abs(step) < _FINEST_PIXEL:  # metres, as liffile gives
        step, origin = 1e6 * step, 1e6 * origin
    unit = unit or (time_unit if name == "T" else "um")
    return calibrated(name, f"{step:.{digits}g}", unit, origin or None)


def _unit_of(coordinate: Any) -> Any:
    return coordinate.attrs.get("units", coordinate.attrs.get("unit"))


def _traced_back(image: Image, array: Any, original: Original) -> Image:
    """With what still holds of the original, whose pixels these are or were selected from."""
    source, olds = original.image, list(original.coordinates)
    picks = {old: _positions(array, old, known) for old, known in original.coordinates.items()}
    whole = {
        old
        for old, pick in picks.items()
        if pick is not None and np.array_equal(pick, np.arange(len(original.coordinates[old])))
    }
    axes = list(image.axes)
    for index, dim in enumerate(array.dims):
        if dim not in olds or dim not in array.coords:
            continue
        old, new, unit = source.axes[olds.index(dim)], axes[index], _unit_of(array[dim])
        if unit not in (None, _coordinate(old, 1)[1].get("units")):  # the user has corrected it
            continue
        if dim in whole:  # in the file's own unit
            axes[index] = replace(old, name=new.name)
        elif (pick := picks[dim]) is not None:
            axes[index] = _part_of(old, pick, new.name)
        elif not (old.size or unit) and array.sizes[dim] != len(original.coordinates[dim]):
            axes[index] = Axis(new.name)  # pixel numbers, after `coarsen` or `interp`
            if (new.size or 0) % 1:
                warn(
                    f"The coordinates along {dim} are taken for pixel numbers, as the file's were. "
                    'If they are not, give them the attribute "units".'
                )
    untouched = whole == set(olds) and list(array.dims) == olds
    colours = picks.get("S", picks.get("C"))
    count = len(original.coordinates.get("S", original.coordinates.get("C", ())))
    keeps_last = colours is not None and colours.size > 1 and colours[-1] == count - 1
    image = replace(
        image,
        axes=tuple(axes),
        alpha=source.alpha and keeps_last,
        labels=source.labels,
        flavor=source.flavor,
        compressed=source.compressed,
        display=source.display if untouched else {},
        lut=source.lut,
        sources=source.sources,
    )
    if image.record and not untouched:
        image = replace(image, record=_record_of_part(image.record, array, original, picks))
    places: list[Any] = [picks.get(name, np.zeros(1, int)) for name in "TZC"]
    if any(place is None for place in places):
        return image
    t, z, c = ({int(old): new for new, old in enumerate(np.ravel(place))} for place in places)
    return image.with_planes(
        replace(p, t=t[p.t], z=z[p.z], c=c[p.c])
        for p in source.planes
        if p.t in t and p.z in z and p.c in c
    )


def _positions(array: Any, dim: str, known: np.ndarray) -> np.ndarray | None:
    """Where the pixels along `dim` lay in the original; None if its coordinates were replaced."""
    if dim not in array.coords or array[dim].dims not in ((), (dim,)):
        return None
    values = array[dim].values
    if values.dtype.kind != known.dtype.kind:
        return None
    if np.array_equal(values, known):
        return np.arange(len(known))
    places = {value: place for place, value in enumerate(known.tolist())}
    found: list[Any] = [places.get(value) for value in np.ravel(values).tolist()]
    return None if None in found else np.reshape(found, values.shape)


def _part_of(axis: Axis, pick: np.ndarray, name: str) -> Axis:
    steps = set(np.diff(pick).tolist()) or {1}
    if len(steps) > 1 or not axis.size or not (step := steps.pop()):
        return Axis(name)
    origin = (axis.origin or 0) + axis.size * int(pick[0]) if step > 0 else 0
    return Axis(name, axis.size * abs(step), axis.unit, origin or None)


def _record_of_part(entries: Any, array: Any, original: Original, picks: dict[str, Any]) -> Any:
    """With the marks of the filled pixels selected and turned as the pixels were."""
    import xarray

    def without_channels(sizes: dict[Any, int]) -> dict[Any, int]:
        channel = names.channel_in(names.letters_of(sizes))
        return {d: n for i, (d, n) in enumerate(sizes.items()) if n > 1 and i != channel}

    old = without_channels({dim: len(known) for dim, known in original.coordinates.items()})
    new, marks = without_channels(dict(array.sizes)), record.filled_of(entries)
    if marks is None or marks.shape != tuple(old.values())[-marks.ndim :]:
        return entries
    dims = list(old)[-marks.ndim :]
    if any(picks[dim] is None for dim in dims):
        return entries
    part = xarray.DataArray(marks, dims=dims).isel({dim: picks[dim] for dim in dims}).squeeze()
    lined_up = part.variable.set_dims(new).values
    *earlier, last = record.steps_of(entries)
    return record.continued(None, last, filled=lined_up) | ({"earlier": earlier} if earlier else {})
