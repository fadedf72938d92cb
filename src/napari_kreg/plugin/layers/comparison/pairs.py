"""A layer matched pixel for pixel with a reference: their difference, and its scores."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_kreg.analysis import Metrics, Scores, metrics
from napari_kreg.analysis.judging import matching
from napari_kreg.analysis.judging.scores import brightness_differs
from napari_kreg.analysis.judging.verdicts import number
from napari_kreg.image.arrays import is_lazy
from napari_kreg.image.windows import overlap, shape_of, start_of, whole, window_at, within
from napari_kreg.plugin.layers.comparison.maps import DIFFERENCE, Map, worst_places
from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.geometry import (
    Placement,
    displayed_axes,
    layer_shape,
    pixel_map,
    pixels_in,
    with_first_axis,
)
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.runtime import progress

_TOLERANCE = 0.01  # of a pixel, anywhere in the frame
_CONTRAST_QUANTILE = 0.999


class Pair:
    """The pixels that a layer and the reference share, matched through world coordinates.

    Make it on the GUI thread. `image` lies at `placement`, and at `window` in the reference. It is
    shaped like `reference`, after a first axis of steps if the layer is a sweep.
    """

    def __init__(self, layer: Image, reference: Image, viewer: ViewerModel) -> None:
        if layer.rgb != reference.rgb:
            colour, grey = (layer, reference) if layer.rgb else (reference, layer)
            raise ValueError(f"“{colour.name}” is in colour, but “{grey.name}” is grey.")
        steps = int(role_of(layer) == "sweep")
        shape, reference_shape = layer_shape(layer)[steps:], layer_shape(reference)
        if len(shape) > len(reference_shape):
            raise ValueError(
                f"“{layer.name}” has {len(shape)} axes, but “{reference.name}” has only "
                f"{len(reference_shape)}."
            )
        # A single plane is compared with the one that the sliders show.
        absent = len(reference_shape) - len(shape)
        shape = (1,) * absent + shape
        origin = _origin(layer, reference, viewer, shape, absent)
        covered = window_at(origin, shape)
        window = overlap(covered, whole(reference_shape))
        if shape_of(window) not in (shape, reference_shape):
            raise ValueError(
                f"“{layer.name}” sticks out of “{reference.name}”: one must lie within the other."
            )
        was_placed = origin[-2:].any() or role_of(layer) or role_of(reference)
        if shape[-2:] != reference_shape[-2:] and not was_placed:
            raise ValueError(
                f"“{layer.name}” has shape {layer_shape(layer)}, but “{reference.name}” has "
                f"{reference_shape}: compare layers that show the same pixels."
            )
        leading = (slice(None),) * steps
        image = pixels_in(layer, (*leading, *within(window, covered)[absent:]))
        placement = Placement.of(reference).shifted(start_of(window))
        self.name, self.reference_name = layer.name, reference.name
        self.image = image[(*leading, *(None,) * absent)]
        self.reference = pixels_in(reference, window)
        self.window, self.is_partial = window, window != whole(reference_shape)
        self.is_sweep, self.rgb = bool(steps), bool(layer.rgb)
        self.plane = displayed_axes(reference, viewer)[-2:]
        self.axes: dict = {"channel_axis": -1 if self.rgb else None, "spatial_axes": self.plane}
        self.placement = with_first_axis(placement, layer.axis_labels[0]) if steps else placement

    @property
    def one_image(self) -> Any:
        """Of a sweep, its middle step."""
        return self.image[len(self.image) // 2] if self.is_sweep else self.image

    def differs_in_brightness(self) -> bool:
        return brightness_differs(self.reference, self.one_image, **self.axes)

    def difference(self, *, fit: bool = False) -> Any:
        """The layer minus the reference, averaged over colours, and lazy if either is."""
        dtype = np.result_type(self.image.dtype, self.reference.dtype, np.float32)
        image, reference = self.image.astype(dtype), self.reference.astype(dtype)
        if fit and (found := metrics(self.reference, self.one_image, fit=True, **self.axes).fit):
            image = image * np.array(found.gain, dtype) + np.array(found.offset, dtype)
            reference = _shifted(reference, dict(zip(self.plane, found.shift, strict=True)))
        with np.errstate(invalid="ignore"):
            difference = image - reference
        difference = np.where(np.isfinite(difference), difference, 0)
        return difference.mean(axis=-1) if self.rgb else difference

    def map(self, *, fit: bool = False) -> Map:
        """A lazy difference has no places, since to find them would read all of it."""

        def describe(_: object, mean: float) -> str:
            return f"A is {'brighter' if mean > 0 else 'darker'} by {number(abs(mean))}"

        data, plane = self.difference(fit=fit), [axis + self.is_sweep for axis in self.plane]
        places = [] if is_lazy(data) else worst_places(data, plane, describe)
        name = f"{self.name} − {self.reference_name}"
        return Map(name, DIFFERENCE, data, _contrast_limit(data) or 1, self.placement, places)


def _origin(
    layer: Image, reference: Image, viewer: ViewerModel, shape: tuple[int, ...], absent: int
) -> np.ndarray:
    """The index in the reference of the layer's first pixel, if the two grids agree."""
    count = len(shape) - absent
    matrix = pixel_map(layer, reference, viewer)
    linear, origin = matrix[-count:, -count - 1 : -1], matrix[:, -1]
    if absent and role_of(layer) == "sweep":
        raise ValueError(f"“{reference.name}” has more axes than the image that was swept.")
    if (np.abs(linear - np.eye(count)) @ np.array(shape[absent:])).max() > _TOLERANCE:
        sizes = np.linalg.norm(linear, axis=0)
        if np.allclose(sizes, 1):
            raise ValueError(f"“{layer.name}” is turned or flipped against “{reference.name}”.")
        ratios = " × ".join(f"{size:.4g}" for size in sizes)
        raise ValueError(
            f"A pixel of “{layer.name}” covers {ratios} pixels of “{reference.name}”: give both "
            "the same scale, or compare a super-resolved copy."
        )
    stray = np.abs(origin - np.round(origin))[absent:].max()
    if stray > _TOLERANCE:
        raise ValueError(
            f"“{layer.name}” is shifted by {stray:.2g} of a pixel against “{reference.name}”."
        )
    return np.round(origin).astype(int)


def _shifted(image: Any, shifts: dict[int, float]) -> Any:
    move = partial(matching.shifted, shift=[shifts.get(axis, 0) for axis in range(image.ndim)])
    if not is_lazy(image):
        return move(image)
    depth = {axis: matching.REACH for axis, shift in shifts.items() if shift}
    return image.map_overlap(move, depth, boundary="none", dtype=image.dtype) if depth else image


def _contrast_limit(difference: Any) -> float:
    """A contrast limit that neither a few outliers nor the many untouched pixels decide."""
    if is_lazy(difference):
        difference = np.asarray(difference.blocks[tuple(n // 2 for n in difference.numblocks)])
    sizes = np.abs(difference[difference != 0])
    return float(np.quantile(sizes, _CONTRAST_QUANTILE)) if sizes.size else 0.0


class Run:
    """How a layer, or one step of a sweep, was made. A layer of the user's has only a name."""

    def __init__(self, name: str, details: dict[str, Any]) -> None:
        self.name, self.settings = name, details.get("settings", {})
        self.history, self.converged = details.get("history", ()), details.get("converged")

    def summary(self) -> str:
        settings = self.settings
        words = [str(settings[key]) for key in ("quality", "kernel", "solver") if settings.get(key)]
        if isinstance(settings.get("rho"), int | float):
            words.append(f"ρ {settings['rho']:.3g}")
        return ", ".join(words + ["not converged"] * (self.converged is False))


@dataclass(frozen=True)
class Row:
    run: Run
    reference: str
    metrics: Metrics


def runs_of(layer: Layer, name: str = "") -> list[Run]:
    """One run for a layer, and one for each step if it is a sweep."""
    sweep = [Run(f"{layer.name}: {x['label']}", x) for x in details_of(layer).get("steps", ())]
    return sweep or [Run(name or layer.name, details_of(layer))]


def score(
    entries: Sequence[tuple[Pair, list[Run]]],
    region: LayerMask | None,
    peak: float | None,
    fit: bool = False,
) -> list[Row]:
    rows: list[Row] = []
    options: dict[str, Any] = {"data_range": peak, "fit": fit}
    total = sum(len(runs) for _, runs in entries)
    for pair, runs in entries:
        inside = None if region is None else region.render(pair.window)
        for step, run in enumerate(runs):
            image = pair.image[step] if pair.is_sweep else pair.image
            with progress.step(len(rows), total, "Scoring"):
                scores = metrics(pair.reference, image, inside, **options, **pair.axes)
            rows.append(Row(run, pair.reference_name, scores))
    return rows


def fit_in_words(scores: Metrics) -> str:
    """Empty if nothing was fitted. Colours have a figure each."""
    if scores.fit is None:
        return ""
    gain, offset, shift = (", ".join(map(number, each)) for each in astuple(scores.fit))
    return f"gain {gain}; offset {offset}" + f"; shift {shift} px" * any(scores.fit.shift)


def scores_in_words(scores: Scores) -> list[str]:
    """PSNR, SSIM and RMSE."""
    forms = zip(astuple(scores), (".2f", ".4f", ".4g"), strict=True)
    return ["–" if math.isnan(x) else "∞" if x == math.inf else format(x, f) for x, f in forms]
