"""Find the pixels that a camera or a scanner got wrong."""

import math
import numbers
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_kreg.analysis.damage import labelling, stacks
from napari_kreg.analysis.damage.labelling import Defect
from napari_kreg.analysis.damage.pixel_noise import PixelNoise
from napari_kreg.image import arrays
from napari_kreg.image.windows import Window, cuts
from napari_kreg.instrument.sheet import Sheet, computed
from napari_kreg.options import entry
from napari_kreg.options.values import POSITIVE, budget, is_sequence, require_room_for
from napari_kreg.resolve import read_scene
from napari_kreg.runtime import progress as reports
from napari_kreg.runtime.progress import Callback

DEFAULT_THRESHOLD = 3.5
_FEWEST_CLIPPED = 4
_WINDOW_BYTES, _LEAST_WINDOW = 160, 10**5  # for each pixel of a window; and its pixels
_COUNTED_AT_ONCE = 2**22

_WORDS = {
    Defect.HOT: "hot",
    Defect.DEAD: "dead",
    Defect.LINE: "in bad rows or columns",
    Defect.SATURATED: "saturated",
    Defect.NODATA: "without data",
    Defect.TRACK: "in cosmic-ray tracks",
    Defect.STREAK: "in streaks",
    Defect.BLANK: "in blank planes",
    Defect.SPOILT: "in spoilt sections",
}


@entry
def find_defects(
    image: Any,
    *,
    pixels: bool = True,
    lines: bool = True,
    saturated: bool | float = False,
    nodata: float | Sequence[float] | None = None,
    threshold: float | None = None,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    memory: float | str | None = None,
    progress: Callback = None,
) -> np.ndarray:
    """Label the defective pixels of an image or a stack, as a mask for `inpaint`.

    Parameters
    ----------
    pixels
        Find hot and dead pixels, and the tracks of cosmic rays. In a stack, also pixels that are
        too faint to see in one plane but persist through all of them.
    lines
        Find dropped and striped rows and columns, gaps between a detector's modules, streaks
        along part of a row or a column, and the planes of a stack that hold one value only or
        are spoilt: mere noise, far too dim or out of place, between planes that agree.
    saturated
        Find pixels at or above this level. True finds the level at which each channel clips,
        if it does.
    nodata
        Find pixels of this value, or of any of these. NaN and infinity are always found.
    threshold
        How far a pixel or a line must stand out, in multiples of the local noise and texture.
        The default is 3.5; higher finds fewer.
    spatial_axes
        The last two of them are the camera's plane. A lazy image is read a plane at a time, or in
        windows if `memory` is too little for a plane.
    $options

    Returns
    -------
    ndarray of uint8
        0 or a `Defect`, with the image's shape less its channel axis. A pixel that is defective
        in any channel is labelled.

    References
    ----------
    P. G. van Dokkum, "Cosmic-Ray Rejection by Laplacian Edge Detection", Publications of the
    Astronomical Society of the Pacific 113, 1420-1427 (2001).

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(100, 1, (32, 32))
    >>> image[5, 7] = 200
    >>> np.argwhere(find_defects(image) == Defect.HOT).tolist()
    [[5, 7]]
    """
    scene = read_scene(image, channel_axis=channel_axis, spatial_axes=spatial_axes).in_planes()
    threshold = DEFAULT_THRESHOLD if threshold is None else POSITIVE("threshold", threshold)
    image, channel = arrays.computable("image", scene.image), scene.axes.channel
    absent = _nodata_values(nodata, image.dtype)
    kept = [axis for axis in range(image.ndim) if axis != channel]
    order = [*scene.axes.looped, *scene.axes.spatial]
    stack = image.transpose(order)[None] if channel is None else image.transpose(channel, *order)
    area, is_lazy = math.prod(stack.shape[-2:]), arrays.is_lazy(image)
    window = min(max(_LEAST_WINDOW, labelling.FEWEST_ROWS * max(stack.shape[-2:])), area)
    needed = _WINDOW_BYTES * window + area * (stack.size > area)
    spare = (budget(memory, needed) - needed) / area  # bytes for each pixel of a plane
    require_room_for("The labels", stack[0].size, "take a few planes at a time")
    labels = np.zeros([image.shape[axis] for axis in kept], np.uint8)
    by_plane = labels.transpose([kept.index(axis) for axis in order])
    holds = is_lazy and spare > 2 * image.dtype.itemsize + stacks.BYTES_PER_PIXEL

    def read(channel: int, index: tuple[int, ...]) -> Sheet:
        def known(values: np.ndarray, box: Window) -> np.ndarray:
            values[~np.isfinite(values) | np.isin(values, absent)] = np.nan
            return values

        array = stack[channel, *index]
        return Sheet.copying(computed(array) if holds else array).changed(known).held()

    searched = []
    for number in range(len(stack)):
        indices = np.ndindex(by_plane.shape[:-2])
        planes = [(partial(read, number, index), by_plane[index]) for index in indices]
        if isinstance(saturated, bool | np.bool_):
            ceiling = _clipping_level(sheet() for sheet, _ in planes) if saturated else np.inf
        else:
            ceiling = float(saturated)
        with reports.step(number, len(stack) + pixels, "Finding defects"):
            sections = stacks.Sections((1, *by_plane.shape)[-3])
            searched.append(_label_channel(planes, sections, ceiling, pixels, lines, threshold))
    with reports.step(len(stack), len(stack) + 1, "Finding defects"):
        for shown, is_mosaic in searched:
            if pixels and len(shown) >= stacks.FEWEST_PLANES:
                stacks.label_persistent(shown, is_mosaic, threshold, holds)
    return scene.unpadded(labels)


def _label_channel(
    planes: stacks.Planes,
    sections: stacks.Sections,
    ceiling: float,
    pixels: bool,
    lines: bool,
    threshold: float,
) -> tuple[stacks.Planes, bool]:
    """Gives the planes that are not blank, and whether they are raw colour mosaics."""
    blanks, shown, is_mosaic = stacks.Blanks(), [], False
    noises: dict[int, PixelNoise] = {}
    for done, (read, labels) in enumerate(planes):
        sheet, own = read(), np.zeros_like(labels) if labels.any() else labels
        labelling.label_unusable(sheet, own, ceiling)
        if not blanks.add(sheet) and (pixels or lines):
            shown.append((read, labels))
            is_mosaic = is_mosaic or labelling.is_mosaic(sheet)
            with reports.step(done, len(planes)):
                for site, (part, found) in enumerate(labelling.by_colour(sheet, own, is_mosaic)):
                    noise = PixelNoise.of(labelling.unlabelled(part, found), noises.get(site))
                    noises[site] = noise
                    if lines:
                        labelling.label_lines(part, found, noise, threshold)
                    if pixels:
                        labelling.label_pixels(part, found, noise, threshold)
            if lines:
                sections.add(done, labelling.unlabelled(sheet, own))
        np.maximum(labels, own, out=labels)
    for kind, found_in in ((Defect.BLANK, blanks.unexposed()), (Defect.SPOILT, sections.spoilt())):
        for labels in (planes[number][1] for number in found_in if lines):
            labels[labels == 0] = kind
    return shown, is_mosaic


def describe_defects(labels: np.ndarray) -> str:
    """Say in a sentence what `find_defects` found.

    Parameters
    ----------
    labels
        Its result.

    Returns
    -------
    str
        The number of pixels of each kind.

    Examples
    --------
    >>> describe_defects(np.array([0, 0, 0, Defect.HOT]))
    'Found 1 pixel (25%): 1 hot.'
    """
    flat = np.ravel(labels, "K")
    pieces = [flat[part] for part in cuts(flat.size, _COUNTED_AT_ONCE)]
    counts = {kind: sum(np.count_nonzero(one == kind) for one in pieces) for kind in Defect}
    total = sum(counts.values())
    if not total:
        return "Found no defects."
    parts = ", ".join(f"{count:,} {_WORDS[kind]}" for kind, count in counts.items() if count)
    noun = "pixel" if total == 1 else "pixels"
    return f"Found {total:,} {noun} ({100 * total / labels.size:.3g}%): {parts}."


def _nodata_values(nodata: Any, dtype: np.dtype) -> np.ndarray:
    given = [] if nodata is None else list(nodata) if is_sequence(nodata) else [nodata]
    if not all(isinstance(value, numbers.Real) for value in given):
        raise TypeError(f"nodata is {nodata!r}: give a number, or a list of numbers.")
    with np.errstate(over="ignore"):  # -9999.9 is another number in float32
        return np.array(given, dtype if dtype.kind == "f" else float).astype(float)


def _clipping_level(sheets: Iterable[Sheet]) -> float:
    """The maximum if it is a converter's last value or pixels pile up there; else infinity."""
    top: dict[float, int] = {}
    for sheet in sheets:
        for rows in sheet.bands(least=1):
            reports.report(stage="Finding the saturation level")
            band = sheet.rows(rows)
            values, counts = np.unique(band[~np.isnan(band)], return_counts=True)
            for value, count in zip(values[-2:], counts[-2:], strict=True):
                top[value] = top.get(value, 0) + count
    if len(top) < 2:
        return np.inf
    second, highest = sorted(top)[-2:]
    last_code = highest >= 255 and np.log2(highest + 1) % 1 == 0
    return highest if last_code or top[highest] >= _FEWEST_CLIPPED * top[second] else np.inf
