"""An image with what its file says about it."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg.image import acquisition, units
from napari_kreg.image import record as records
from napari_kreg.image.acquisition import DECONVOLVED, PER_CHANNEL, Acquisition, Plane
from napari_kreg.image.names import UNKNOWN, channel_in
from napari_kreg.image.record import Done, Record
from napari_kreg.runtime import advice

RECORD_KEY = "napari_kreg"
AXIS_NAMES = "TCZYXS"
_DENOISING = ("denoise", "deblur", "superresolve")


@dataclass(frozen=True)
class Axis:
    """`name` is T, C, Z, Y, X, S for the samples of an RGB pixel, or Q where it is not known.

    `origin` is the position of the first pixel's centre. `dim` and `ticks` are an xarray's own name
    and coordinates, by which other arrays are aligned with it.
    """

    name: str
    size: float | None = None
    unit: str | None = None
    origin: float | None = None
    dim: Hashable = field(default=None, compare=False, repr=False)
    ticks: np.ndarray | None = field(default=None, compare=False, repr=False)

    @property
    def micrometers(self) -> float | None:
        if self.size is None or self.unit not in units.MICROMETERS:
            return None
        return float(f"{self.size * units.MICROMETERS[self.unit]:.12g}")


def calibrated(name: str, size: Any, unit: Any = None, origin: float | None = None) -> Axis:
    """An axis from a file's raw entries, where zero and nonsense mean "not set"."""
    try:
        size = abs(float(size))
    except (TypeError, ValueError):
        size = 0
    if not 0 < size < math.inf or (size == 1 and not units.canonical(unit) and not origin):
        return Axis(name)
    return Axis(name, size, units.canonical(unit), origin)


def guessed_axes(shape: Sequence[int]) -> tuple[Axis, ...]:
    """Y and X for the last two axes that are longer than one pixel."""
    long = [index for index, n in enumerate(shape) if n > 1]
    plane = (long if len(long) > 1 else list(range(len(shape))))[-2:]
    names = dict(zip(reversed(plane), "XY", strict=False))
    return tuple(Axis(names.get(index, UNKNOWN)) for index in range(len(shape)))


def is_hyperstack(names: str) -> bool:
    """Whether these axes are in ImageJ's order."""
    return bool(re.fullmatch("T?Z?C?YXS?", names))


@dataclass(frozen=True)
class Image:
    """`data` is a NumPy array, or a Dask array that reads from the file when computed.
    `stored` is then the file's own array, while `data` differs from it only by one-pixel axes.

    `alpha` says that the last channel is opacity, and `labels` that values must not be averaged.
    `flavor` names the variant of the format, which an output in the same format keeps, together
    with the `display` settings that only this variant has. `record` tells how the image was made,
    up to the steps that were `done` in this process. `is_named` is false for a plain array.

    `data` is what a viewer shows; where the file holds other numbers, such as a palette's
    indices, they are `coded`. `lut` is a 3 × 256 table through which a viewer shows `data`.
    `sources` are the files that it was made from, its own first.
    """

    data: Any
    axes: tuple[Axis, ...]
    channel_names: tuple[str, ...] | None = None
    alpha: bool = False
    labels: bool = False
    flavor: str = ""
    compressed: bool = False
    display: dict[str, Any] = field(default_factory=dict)
    record: Record | None = None
    stored: Any = None
    channel_colors: tuple[str, ...] | None = None  # as RRGGBB
    optics: Acquisition = field(default_factory=Acquisition)
    planes: tuple[Plane, ...] = ()
    lut: Any = None
    coded: Any = None
    sources: tuple[Path, ...] = ()
    done: tuple[Done, ...] = ()
    is_named: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def names(self) -> str:
        return "".join(axis.name for axis in self.axes)

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.data, np.ndarray)

    @property
    def channel_axis(self) -> int | None:
        return channel_in(self.names)

    @property
    def optics_and_history(self) -> Acquisition:
        """The optics, which also say so if the image is a deconvolved result of ours."""
        is_ours = any(task == "deblur" for task, _ in self.history)
        return replace(self.optics, processed=DECONVOLVED) if is_ours else self.optics

    @property
    def history(self) -> list[tuple[str | None, dict[str, Any]]]:
        """The task and the settings of each step since the raw file, in any channel."""
        return [*records.history(self.record), *((one.task, one.settings) for one in self.done)]

    @property
    def denoising(self) -> dict[str, Any] | None:
        """The settings of the step that took the camera's noise out, or None if it is still raw."""
        for task, settings in self.history:
            if task in _DENOISING or settings.get("keep_known") is False:
                return settings
        return None

    def filled(self, channel: int | None) -> Any:
        """The pixels that are estimates and not measurements, on all axes but `channel`; or None.

        The marks of a lazy image are lazy.
        """
        shape = tuple(n for axis, n in enumerate(self.shape) if axis != channel)
        each = [records.filled_of(self.record, shape, lazily=self.is_lazy)]
        each += [one.filled for one in self.done]
        return records.united(m for m in each if m is not None and m.shape == shape)

    def axis(self, name: str) -> Axis:
        return next((axis for axis in self.axes if axis.name == name), Axis(name))

    def length(self, name: str) -> int:
        return self.data.shape[self.names.index(name)] if name in self.names else 1

    def with_axes(self, known: Iterable[Axis]) -> Image:
        by_name = {axis.name: axis for axis in known}
        return replace(self, axes=tuple(by_name.get(axis.name, axis) for axis in self.axes))

    def with_planes(self, planes: Iterable[Plane]) -> Image:
        """With those of `planes` that the image has, and of which anything is known."""
        t, z, c = map(self.length, "TZC")
        inside = (p for p in planes if 0 <= p.t < t and 0 <= p.z < z and 0 <= p.c < c)
        return replace(self, planes=tuple(p for p in inside if p != Plane(p.t, p.z, p.c)))

    def with_interval(self) -> Image:
        """Where an instrument states no interval, but the times of its frames are even."""
        firsts = sorted(
            (p.t, p.time) for p in self.planes if p.z == p.c == 0 and p.time is not None
        )
        if self.axis("T").size or len(firsts) != self.length("T"):
            return self
        interval = acquisition.even_step([time for _, time in firsts])
        return self.with_axes([calibrated("T", interval, "s")])

    def without_channels(self) -> Image:
        """Without what is said of each channel."""
        optics = self.optics.without_channels()
        return replace(self, channel_names=None, channel_colors=None, optics=optics)

    def loaded(self) -> Image:
        if not self.is_lazy:
            return self
        return replace(self, data=self.data.compute(scheduler="synchronous"))

    def long_axes(self) -> list[int]:
        """The axes that `squeezed` keeps."""
        return [i for i, n in enumerate(self.data.shape) if n != 1 or self.names[i] in "YX"]

    def squeezed(self) -> Image:
        return self._only(self.long_axes())

    def _only(self, kept: list[int]) -> Image:
        """Without the other axes, which have one pixel."""
        index = tuple(slice(None) if i in kept else 0 for i in range(self.data.ndim))
        return replace(self, data=self.data[index], axes=tuple(self.axes[i] for i in kept))

    def renamed(self, names: str) -> Image:
        """With other axis names, given for all axes or for those longer than one pixel."""
        image = self if len(names) == self.data.ndim else self.squeezed()
        if len(names) != image.data.ndim:
            raise ValueError(
                f"{advice.name_of('axes')} {names} names {len(names)} axes, but the shape is "
                f"{self.data.shape}."
            )
        axes = tuple(
            replace(old, name=name) if name in "YX" and old.name in "YX" else self.axis(name)
            for name, old in zip(names, image.axes, strict=True)
        )
        if names == image.names:
            return image
        same_channels = replace(image, axes=axes).channel_axis == image.channel_axis
        moved = {new: old for new, old in zip(names, image.names, strict=True) if old in "TZC"}
        lost = any(image.length(old) > 1 and new not in "TZC" for new, old in moved.items())
        planes = []
        for plane in () if lost else image.planes:
            t, z, c = (getattr(plane, moved[n].lower()) if n in moved else 0 for n in "TZC")
            planes.append(replace(plane, t=t, z=z, c=c))
        return replace(
            image if same_channels else image.without_channels(),
            axes=axes,
            planes=tuple(planes),
            # ImageJ has one order of axes, and a new name must not move any pixel.
            flavor="ome" if self.flavor == "imagej" and not is_hyperstack(names) else self.flavor,
            alpha="S" in names and image.data.shape[names.index("S")] in (2, 4),
            display={},
        )

    def in_order(self, order: str) -> Image:
        """With the axes sorted as in `order`, less those of one pixel that it does not have."""
        kept = [i for i, name in enumerate(self.names) if name in order or self.shape[i] != 1]
        image = self._only(kept)
        names = image.names
        if not set(names) <= set(order) or len(set(names)) < len(names):
            raise ValueError(
                f"This format needs axes out of {order}, but the image has {self.names}; name them "
                f"{advice.of('axes')}, or write a plain .tif or .npy."
            )
        ranks = sorted(range(len(names)), key=lambda i: order.index(names[i]))
        axes = tuple(image.axes[i] for i in ranks)
        return replace(image, data=image.data.transpose(ranks), axes=axes, stored=None)

    def finer(self, factors: Sequence[int], align: str) -> Image:
        """With the axes and planes of a grid `factors` times finer. `data` is left alone."""

        def axis_of(axis: Axis, factor: int) -> Axis:
            size = axis.size or (1.0 if self.flavor.startswith("ome-zarr") else None)
            axis = axis if factor == 1 else replace(axis, ticks=None)
            if factor == 1 or size is None:
                return axis
            shift = size * (1 / factor - 1) / 2 * (align == "center")
            return replace(axis, size=size / factor, origin=(axis.origin or 0) + shift)

        planes = self.planes
        for name, factor in zip(self.names, factors, strict=True):
            if name in "TZ" and factor > 1:
                planes = acquisition.finer_planes(planes, name, factor, centered=align == "center")
        axes = tuple(map(axis_of, self.axes, factors))
        return replace(self, axes=axes, planes=planes, display=self.display | {"align": align})

    def blank(self, shape: Sequence[int] | None = None) -> Image:
        """The metadata, on zeros that take no memory."""
        data = np.broadcast_to(np.zeros((), self.data.dtype), shape or self.shape)
        return replace(self, data=data, stored=None, coded=None)

    def without_pixels(self) -> Image:
        return replace(self, data=None, stored=None, coded=None)

    def extras(self, only: Collection[str] | None = None) -> dict[str, Any]:
        """The metadata that few formats have a place for, as JSON; empty if there are none."""
        entries: dict[str, Any] = {
            "channel_colors": self.channel_colors,
            "optics": {k: v for k, v in asdict(self.optics).items() if v not in (None, ())},
            "planes": [astuple(plane) for plane in self.planes],
            "origins": {axis.name: axis.origin for axis in self.axes if axis.origin},
            "alpha": self.alpha and "S" not in self.names,
        }
        entries = {k: v for k, v in entries.items() if v and (only is None or k in only)}
        return entries and {"lengths": [self.length(name) for name in "TZCYX"], **entries}

    def with_extras(self, extras: Any) -> Image:
        """With those `extras` that still hold: another program may have cut the image since."""
        if not isinstance(extras, dict) or "lengths" not in extras:
            return self
        same = {n for n, k in zip("TZCYX", extras["lengths"], strict=True) if self.length(n) == k}
        origins = extras.get("origins", {})
        image = self.with_axes(
            replace(a, origin=origins[a.name]) for a in self.axes if a.name in same & origins.keys()
        )
        if entries := extras.get("optics"):
            known = {k: v for k, v in entries.items() if k in vars(self.optics)}
            known |= {k: tuple(v) for k, v in known.items() if k in PER_CHANNEL}
            optics = Acquisition(**known)
            image = replace(image, optics=optics if "C" in same else optics.without_channels())
        if "C" in same:
            shown = self.channel_colors or tuple(extras.get("channel_colors", ())) or None
            image = replace(image, channel_colors=shown, alpha=self.alpha or "alpha" in extras)
        if "planes" in extras and same >= set("TZC"):
            planes = (Plane(*row) for row in extras["planes"])
            image = image.with_planes(replace(p, position=tuple(p.position)) for p in planes)
        return image

    def description(self) -> dict[str, Any]:
        """The metadata as JSON, for formats that have no standard place for them."""
        keys = ("name", "size", "unit", "origin")
        return {
            "axes": [{k: v for k in keys if (v := getattr(a, k)) is not None} for a in self.axes],
            "channel_names": self.channel_names,
            "alpha": self.alpha,
            "record": self.record,
            "extras": self.extras(),
        }

    def described(self, description: Any) -> Image:
        """With the metadata of a `description`, if that still fits the data."""
        if not isinstance(description, dict) or len(description.get("axes", ())) != self.data.ndim:
            return self
        return replace(
            self,
            axes=tuple(
                calibrated(a["name"], a.get("size"), a.get("unit"), a.get("origin"))
                for a in description["axes"]
            ),
            channel_names=tuple(description.get("channel_names") or ()) or None,
            alpha=bool(description.get("alpha")),
            record=description.get("record"),
        ).with_extras(description.get("extras"))
