"""A layer beside the raw image that it was made from, in the form that can be judged."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_kreg import files
from napari_kreg.image.model import calibrated
from napari_kreg.image.windows import Window, moved, start_of, whole
from napari_kreg.plugin.layers.acquisition import acquisition_of
from napari_kreg.plugin.layers.axes import UNKNOWN, axis_letters
from napari_kreg.plugin.layers.comparison.pairs import Pair
from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.geometry import (
    Placement,
    displayed_axes,
    full_resolution,
    layer_shape,
    pixel_map,
    pixel_size,
    slider_position,
)
from napari_kreg.plugin.layers.history import History, record_in
from napari_kreg.plugin.layers.lazy import cut, pixels_in
from napari_kreg.plugin.layers.masks import LayerMask, sample_nearest
from napari_kreg.plugin.layers.psfs import psf_axes
from napari_kreg.plugin.layers.results import distinction, origin_of, source_of
from napari_kreg.plugin.layers.siblings import named_with
from napari_kreg.report.examining import Examination, Hints, examine


@dataclass(frozen=True, eq=False)
class Case:
    """Make it on the GUI thread, and examine it anywhere."""

    name: str
    raw_name: str
    raw: files.ImageFile
    pixels: Any
    placement: Placement
    """Where `raw` lies."""
    hints: Hints
    details: dict[str, Any]
    raw_details: dict[str, Any]
    like: dict[str, Any]
    """The details whose record says what the layer was meant to be."""
    layer: weakref.ref[Image]

    @classmethod
    def of(
        cls,
        layer: Image,
        raw: Image,
        viewer: ViewerModel,
        *,
        psf: Layer | tuple[float, ...] | None = None,
        objects: Layer | None = None,
    ) -> Case:
        """`psf` is for a layer without a record: a PSF, a σ, or a result that was made alike."""
        window, pixels, name = _matched(layer, raw, viewer)
        plane = displayed_axes(raw, viewer)[-2:]
        position = slider_position(raw, viewer)
        details, channel = History.of(layer).details, _channel(layer)
        like = details.get("like") or details
        given: Any = None
        if not like.get("record") and isinstance(psf, Image) and details_of(psf).get("record"):
            like, channel = details_of(psf), _channel(psf)
        elif isinstance(psf, Image):
            given = cut(full_resolution(psf), (0,) * psf_axes(psf)[0])  # type: ignore[arg-type]
        elif isinstance(psf, tuple):
            given = psf if len(psf) > 1 else psf[0]
        hints = Hints(
            psf=given,
            labels=None if objects is None else _labels(objects, raw, viewer, window),
            at={a: position[a] - window[a].start for a in range(raw.ndim) if a not in plane},
            plane=plane,
            first_channel=channel,
            frame=(layer_shape(raw), window),
        )
        data = pixels_in(raw, window)
        placement = Placement.of(raw).shifted([part.start for part in window])
        image = files.ImageFile(data, _axes(raw, viewer, plane))
        histories = details, History.of(raw).details, like
        return cls(name, raw.name, image, pixels, placement, hints, *histories, weakref.ref(layer))

    def is_channel_beside(self, other: Case) -> bool:
        """Whether one run made both. Its layers share their settings."""
        settings = self.details.get("settings")
        return self.details.get("role") == "result" and settings is other.details.get("settings")

    def record(self) -> Any:
        return record_in(self.details)

    def examine(self) -> Examination:
        raw = replace(self.raw, record=record_in(self.raw_details))
        restored = replace(raw, data=self.pixels, record=record_in(self.like))
        return examine(raw, restored, self.hints)


def _source_of(layer: Layer, viewer: ViewerModel) -> Layer | None:
    """The layer that ours was made from, while that is in the viewer."""
    if role_of(layer) not in ("result", "baseline", "sweep", "curtain"):
        return None
    if origin_of(layer) is not None:  # it may have been renamed since
        return found if (found := source_of(layer)) in viewer.layers else None
    return next((x for x in viewer.layers if x.name == details_of(layer).get("source")), None)


def sources_of(layer: Layer, viewer: ViewerModel) -> list[Layer]:
    """The layers that ours was made from, one from the other. The raw one comes last."""
    chain = [layer]
    while (source := _source_of(chain[-1], viewer)) is not None and source not in chain:
        chain.append(source)
    return chain[1:]


def root_of(layer: Layer, viewer: ViewerModel) -> Layer:
    return [layer, *sources_of(layer, viewer)][-1]


def caption(layer: Layer, viewer: ViewerModel) -> str:
    """The layer's name, with all that sets it apart from its siblings in the viewer."""
    return named_with(layer, distinction(layer, viewer.layers))


def step_shown(sweep: Layer, viewer: ViewerModel) -> tuple[int, dict[str, Any]]:
    """The index and the details of the step at the slider."""
    steps = details_of(sweep)["steps"]
    at = int(np.clip(slider_position(sweep, viewer)[0], 0, len(steps) - 1))
    return at, steps[at]


def are_other_channels(one: Any, other: Any) -> bool:
    """Whether two layers come from one file, or else are coloured and blended as channels are."""
    paths = [acquisition_of(x).get("path") or x.source.path for x in (one, other)]
    if any(paths):
        return one is not other and paths[0] == paths[1]
    return one.colormap.name != other.colormap.name and "additive" in (one.blending, other.blending)


def _matched(layer: Image, raw: Image, viewer: ViewerModel) -> tuple[Window, Any, str]:
    """The raw pixels that the layer covers, its own there, and what to call them."""
    own, shape = np.array(layer_shape(layer)), np.array(layer_shape(raw))
    if layer.ndim == raw.ndim and layer.rgb == raw.rgb and role_of(layer) != "sweep":
        matrix = pixel_map(layer, raw, viewer)
        sizes, origin = np.diag(matrix), matrix[:, -1]
        if role_of(layer) is None and np.array_equal(matrix, np.eye(*matrix.shape)):
            sizes = shape / own  # an enlarged file, opened without its pixel size
        zoom = np.rint(1 / np.where(sizes > 0, sizes, np.inf)).astype(int)
        if zoom.max() > 1 and np.allclose(zoom * sizes, 1) and not (own % zoom).any():
            start = np.floor(origin + 0.5).astype(int)
            if start.min() >= 0 and (start + own // zoom <= shape).all():
                window = tuple(map(slice, start.tolist(), (start + own // zoom).tolist()))
                return window, pixels_in(layer, whole(own.tolist())), caption(layer, viewer)
    pair = Pair.of(layer, raw, viewer)
    if not pair.is_sweep:
        return pair.window, pair.image, caption(layer, viewer)
    at, step = step_shown(layer, viewer)
    return pair.window, pair.image[at], f"{layer.name}: {step['label']}"


def _axes(raw: Image, viewer: ViewerModel, plane: tuple[int, ...]) -> tuple[files.Axis, ...]:
    letters = list(axis_letters(raw, viewer))
    for axis, letter in zip(plane, "YX", strict=True):
        if letters[axis] == UNKNOWN and letter not in letters:
            letters[axis] = letter
    axes = [
        calibrated(letter, pixel_size(raw, [axis])[0], str(raw.units[axis]))
        for axis, letter in enumerate(letters)
    ]
    return (*axes, *[files.Axis("S")] * raw.rgb)


def _channel(layer: Layer) -> int:
    """Which of the channels that were restored together the layer is."""
    details = details_of(layer)
    if (job := origin_of(layer)) is not None:
        names = [source.name for source in job.selection.sources]
        return names.index(details["source"]) if details.get("source") in names else 0
    channels = acquisition_of(layer).get("channels") or [{}]
    return int(details.get("channel", channels[0].get("index", 0)))


def _labels(
    objects: Layer, raw: Image, viewer: ViewerModel, window: Window
) -> Callable[[Window], np.ndarray]:
    """A function that gives the labels on a window of the case's raw pixels."""
    draw: Callable[[Window], np.ndarray] = LayerMask.of(objects, raw, viewer, copy=False).render
    if isinstance(objects, Labels):
        draw = partial(sample_nearest, full_resolution(objects), pixel_map(raw, objects, viewer))
    return lambda part: draw(moved(part[: len(window)], start_of(window)))
