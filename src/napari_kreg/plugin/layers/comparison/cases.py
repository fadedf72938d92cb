"""A layer beside the raw image that it was made from, and what judging it finds."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_kreg import files
from napari_kreg.analysis.judging.marks import Mark
from napari_kreg.image.model import calibrated
from napari_kreg.image.windows import Window, moved, start_of, whole
from napari_kreg.plugin.layers.acquisition import (
    acquisition_of,
    axis_letters,
    history_of,
    path_of,
    record_in,
    with_letters,
)
from napari_kreg.plugin.layers.comparison.maps import RESIDUAL, Map, worst_places
from napari_kreg.plugin.layers.comparison.pairs import Pair
from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.geometry import (
    Placement,
    cut,
    displayed_axes,
    full_resolution,
    layer_shape,
    pixel_map,
    pixel_size,
    pixels_in,
    slider_position,
)
from napari_kreg.plugin.layers.masks import LayerMask, sample_nearest
from napari_kreg.plugin.layers.origins import caption, origin_of
from napari_kreg.plugin.layers.psfs import psf_axes
from napari_kreg.report.examining import Examination, Hints, examine
from napari_kreg.runtime import progress

_RESIDUAL_LIMIT = 4  # σ
_KINDS = {Mark.LOST: "Lost", Mark.MADE_UP: "Made up"}


class Case:
    """Make it on the GUI thread, and examine it anywhere.

    `psf` is for a layer without a record: a PSF, a σ, or a result that was made alike.
    """

    def __init__(
        self,
        layer: Image,
        raw: Image,
        viewer: ViewerModel,
        psf: Layer | tuple[float, ...] | None = None,
        objects: Layer | None = None,
    ) -> None:
        window, self._pixels, self.name = _matched(layer, raw, viewer)
        self.layer, self.raw_name = weakref.ref(layer), raw.name
        self.details, self._raw_details = history_of(layer), history_of(raw)
        # The details whose record says what the layer was meant to be.
        self._like, channel = self.details.get("like") or self.details, _channel(layer)
        plane, position = displayed_axes(raw, viewer)[-2:], slider_position(raw, viewer)
        given: Any = None
        has_record = self._like.get("record")
        if isinstance(psf, Image) and details_of(psf).get("record") and not has_record:
            self._like, channel = details_of(psf), _channel(psf)
        elif isinstance(psf, Image):
            given = cut(full_resolution(psf), (0,) * psf_axes(psf)[0])  # type: ignore[arg-type]
        elif isinstance(psf, tuple):
            given = psf if len(psf) > 1 else psf[0]
        self.hints = Hints(
            psf=given,
            labels=None if objects is None else _labels(objects, raw, viewer, window),
            at={a: position[a] - window[a].start for a in range(raw.ndim) if a not in plane},
            plane=plane,
            first_channel=channel,
            frame=(layer_shape(raw), window),
        )
        self.raw = files.ImageFile(pixels_in(raw, window), _axes(raw, viewer, plane))
        self.placement = Placement.of(raw).shifted(start_of(window))

    def is_channel_beside(self, other: Case) -> bool:
        """Whether one run made both. Its layers share their settings."""
        settings = self.details.get("settings")
        return self.details.get("role") == "result" and settings is other.details.get("settings")

    def examine(self) -> Examination:
        raw = replace(self.raw, record=record_in(self._raw_details))
        restored = replace(raw, data=self._pixels, record=record_in(self._like))
        return examine(raw, restored, self.hints)


def step_shown(sweep: Layer, viewer: ViewerModel) -> tuple[int, dict[str, Any]]:
    """The index and the details of the step at the slider."""
    steps = details_of(sweep)["steps"]
    at = int(np.clip(slider_position(sweep, viewer)[0], 0, len(steps) - 1))
    return at, steps[at]


def are_other_channels(one: Any, other: Any) -> bool:
    """Whether two layers come from one file, or else are coloured and blended as channels are."""
    paths = path_of(one), path_of(other)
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
    pair = Pair(layer, raw, viewer)
    if not pair.is_sweep:
        return pair.window, pair.image, caption(layer, viewer)
    at, step = step_shown(layer, viewer)
    return pair.window, pair.image[at], f"{layer.name}: {step['label']}"


def _axes(raw: Image, viewer: ViewerModel, plane: tuple[int, ...]) -> tuple[files.Axis, ...]:
    letters = with_letters(axis_letters(raw, viewer), zip(plane, "YX", strict=True))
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


class Finding:
    """What judging a case found, for the table and for the map."""

    def __init__(self, case: Case) -> None:
        seen = case.examine()
        self.name, self.layer = case.name, case.layer
        self.remarks, self.unit = seen.remarks, seen.unit
        self.verdicts = tuple(zip(seen.channel_names, seen.judgement.channels, strict=True))
        residual, marks = -seen.judgement.residual, seen.judgement.marks
        if "S" in case.raw.names:  # each pixel shows the colour that is furthest off
            worst = np.abs(residual).argmax(axis=-1)[..., None]
            residual, marks = np.take_along_axis(residual, worst, -1)[..., 0], marks.max(axis=-1)
        placement = case.placement.shifted(start_of(seen.window[: marks.ndim]))

        def describe(at: tuple[int, ...], mean: float) -> str:
            return f"{_KINDS[marks[at]]}: off by {abs(mean):.1f} σ"

        places = worst_places(residual, seen.layout.spatial[-2:], describe, marks)
        name, outlined = f"{case.name} {RESIDUAL}", marks if places else None
        self.map = Map(name, RESIDUAL, residual, _RESIDUAL_LIMIT, placement, places, outlined)


def judged(cases: Sequence[Case]) -> tuple[list[Finding], list[str]]:
    """With the reasons why any could not be judged."""
    findings, problems = [], []
    for done, case in enumerate(cases):
        with progress.step(done, len(cases), "Comparing with the raw image"):
            try:
                findings.append(Finding(case))
            except ValueError as error:
                problems.append(f"“{case.name}”: {error}")
    return findings, problems
