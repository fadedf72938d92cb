"""Find the pixels that a camera or a scanner got wrong."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from napari_kreg.analysis.blanks import Blanks
from napari_kreg.analysis.layout import Layout, as_floats
from napari_kreg.analysis.outliers import find_outliers
from napari_kreg.analysis.streaks import find_streaks
from napari_kreg.analysis.stripes import find_bad_rows
from napari_kreg.analysis.tracks import find_tracks
from napari_kreg.api.arguments import entry, read_scene
from napari_kreg.api.arguments.values import POSITIVE, is_sequence
from napari_kreg.instrument.encodings import COLOUR_SITES, is_colour_mosaic
from napari_kreg.runtime.progress import Callback, report

DEFAULT_THRESHOLD = 3.5
_FEWEST_PLANES = 3  # for a defect to count as persistent
_FEWEST_CLIPPED = 4


class Defect(IntEnum):
    """The label values that `find_defects` gives."""

    HOT = 1
    DEAD = 2
    LINE = 3
    SATURATED = 4
    NODATA = 5
    TRACK = 6
    STREAK = 7
    BLANK = 8


_WORDS = {
    Defect.HOT: "hot",
    Defect.DEAD: "dead",
    Defect.LINE: "in bad rows or columns",
    Defect.SATURATED: "saturated",
    Defect.NODATA: "without data",
    Defect.TRACK: "in cosmic-ray tracks",
    Defect.STREAK: "in streaks",
    Defect.BLANK: "in blank planes",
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
        along part of a row or a column, and the planes of a stack that hold one value only.
    saturated
        Find pixels at or above this level. True finds the level at which each channel clips,
        if it does.
    nodata
        Find pixels of this value, or of any of these. NaN and infinity are always found.
    threshold
        How far a pixel or a line must stand out, in multiples of the local noise and texture.
        The default is 3.5; higher finds fewer.
    spatial_axes
        The last two of them are the camera's plane. A lazy stack is read one plane at a time.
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
    image, layout = (
        scene.image,
        Layout(scene.axes.shape, scene.axes.channel, scene.axes.spatial[-2:]),
    )
    frames = list(layout.frames())
    absent = _nodata_values(nodata, image.dtype)

    def read(index: tuple) -> np.ndarray:
        frame = as_floats(layout.frame(image, index))
        frame[~np.isfinite(frame) | np.isin(frame, absent)] = np.nan
        return frame

    if isinstance(saturated, bool | np.bool_):
        ceilings = np.full(layout.channels, np.inf)
        if saturated:
            ceilings = _clipping_levels(read, frames, layout.channels)
    else:
        ceilings = np.full(layout.channels, float(saturated))

    flat = Layout(
        tuple(1 if axis == layout.channel else n for axis, n in enumerate(layout.shape)),
        layout.channel,
        layout.spatial,
    )
    labels = np.zeros(flat.shape, np.uint8)
    stacked = pixels and len(frames) >= _FEWEST_PLANES
    averages = [_Average(layout.spatial_shape) for _ in range(layout.channels if stacked else 0)]
    blanks = [Blanks() for _ in range(layout.channels)]
    for done, index in enumerate(frames):
        found = flat.frame(labels, index)[0]
        for channel, plane in enumerate(read(index)):
            report(done / (len(frames) + stacked), "Finding defects")
            own = _label_unusable(plane, ceilings[channel], threshold if lines else None)
            report()
            is_blank = blanks[channel].add(plane)
            if pixels and not is_blank:
                signs, repaired = _label_pixels(own, plane, threshold)
                if stacked:
                    averages[channel].add(repaired, signs)
            np.maximum(found, own, out=found)

    for number in {number for channel in blanks if lines for number in channel.unexposed()}:
        found = flat.frame(labels, frames[number])[0]
        found[found == 0] = Defect.BLANK
    for average in averages:
        signs = average.persistent(threshold)
        for index in frames:
            _label_outliers(flat.frame(labels, index)[0], signs)
    return scene.unpadded(labels.reshape(layout.shape_without_channels))


def _label_pixels(
    labels: np.ndarray, plane: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Tracks and outliers, colour by colour in a raw mosaic. Gives what `find_outliers` does."""
    signs, repaired = np.zeros(plane.shape, np.int8), np.empty_like(plane)
    for site in COLOUR_SITES if is_colour_mosaic([plane[None]]) else [(slice(None),) * 2]:
        own, values = labels[site], plane[site]
        own[find_tracks(np.where(own > 0, np.nan, values), threshold)] = Defect.TRACK
        signs[site], repaired[site] = find_outliers(np.where(own > 0, np.nan, values), threshold)
    _label_outliers(labels, signs)
    return signs, repaired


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
    counts = {kind: np.count_nonzero(labels == kind) for kind in Defect}
    total = sum(counts.values())
    if not total:
        return "Found no defects."
    parts = ", ".join(f"{count:,} {_WORDS[kind]}" for kind, count in counts.items() if count)
    noun = "pixel" if total == 1 else "pixels"
    return f"Found {total:,} {noun} ({100 * total / labels.size:.3g}%): {parts}."


class _Average:
    """The mean plane of a stack, in which noise fades and the camera's faults remain."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sum = np.zeros(shape)
        self._count = np.zeros(shape, np.int32)
        self._votes = np.zeros(shape, np.int32)

    def add(self, repaired: np.ndarray, signs: np.ndarray) -> None:
        self._sum += np.nan_to_num(repaired)
        self._count += ~np.isnan(repaired)
        self._votes += signs

    def persistent(self, threshold: float) -> np.ndarray:
        """Signs of the pixels that are bad in most planes, or in the mean of all."""
        enough = self._count >= _FEWEST_PLANES
        mean = np.where(enough, self._sum / np.maximum(self._count, 1), np.nan)
        signs, _ = find_outliers(mean, threshold)
        majority = enough & (2 * np.abs(self._votes) > self._count)
        return np.where(majority, np.sign(self._votes), signs)


def _nodata_values(nodata: Any, dtype: np.dtype) -> np.ndarray:
    given = [] if nodata is None else list(nodata) if is_sequence(nodata) else [nodata]
    if not all(isinstance(value, numbers.Real) for value in given):
        raise TypeError(f"nodata is {nodata!r}: give a number, or a list of numbers.")
    with np.errstate(over="ignore"):  # -9999.9 is another number in float32
        return np.array(given, dtype if dtype.kind == "f" else float).astype(float)


def _label_unusable(plane: np.ndarray, ceiling: float, line_threshold: float | None) -> np.ndarray:
    labels = np.zeros(plane.shape, np.uint8)
    labels[plane >= ceiling] = Defect.SATURATED
    labels[np.isnan(plane)] = Defect.NODATA
    if line_threshold is not None:
        for values, found in ((plane, labels), (plane.T, labels.T)):
            rows = find_bad_rows(np.where(found > 0, np.nan, values), line_threshold)
            found[rows[:, None] & (found == 0)] = Defect.LINE
        for values, found in ((plane, labels), (plane.T, labels.T)):
            found[find_streaks(np.where(found > 0, np.nan, values), line_threshold)] = Defect.STREAK
    return labels


def _label_outliers(labels: np.ndarray, signs: np.ndarray) -> None:
    labels[(labels == 0) & (signs > 0)] = Defect.HOT
    labels[(labels == 0) & (signs < 0)] = Defect.DEAD


def _clipping_levels(
    read: Callable[[tuple], np.ndarray], frames: list[tuple], channels: int
) -> np.ndarray:
    """Each channel's maximum if it is a converter's last value or pixels pile up there."""
    tops: list[dict[float, int]] = [{} for _ in range(channels)]
    for index in frames:
        report(stage="Finding the saturation level")
        for top, plane in zip(tops, read(index), strict=True):
            values, counts = np.unique(plane[~np.isnan(plane)], return_counts=True)
            for value, count in zip(values[-2:], counts[-2:], strict=True):
                top[value] = top.get(value, 0) + count
    levels = np.full(channels, np.inf)
    for channel, top in enumerate(tops):
        if len(top) > 1:
            second, highest = sorted(top)[-2:]
            last_code = highest >= 255 and np.log2(highest + 1) % 1 == 0
            if last_code or top[highest] >= _FEWEST_CLIPPED * top[second]:
                levels[channel] = highest
    return levels
