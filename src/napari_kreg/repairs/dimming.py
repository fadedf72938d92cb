"""Lift shadows, ink and folds: `y = t · x`, with a smooth transmission `t` for each channel."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_kreg.image import windows
from napari_kreg.repairs import Fill
from napari_kreg.repairs.transmission import log_transmission

MARGIN = 32
"""How many pixels around the mask are used. Around a broad mark, more are of use."""

_PIECES = {1: (4096, MARGIN), 2: (160, MARGIN), 3: (48, 12)}  # side and halo, in binned pixels
_MOST_PIXELS = 12_000  # larger marks are binned
_LEAST_DEPTH = 6  # binning leaves this many pixels from a mark's edge to its middle
_LEAST_CLEAR = 16  # pixels
_STRAY_LIGHT = 0.02  # of the brightness: it reaches the camera even behind an opaque speck
_TOLERATED = 0.1  # of the brightness: a fill could miss this much even on a blank


class Lifted(NamedTuple):
    values: np.ndarray
    """The repaired planes."""
    filled: np.ndarray
    """Which pixels were filled and not lifted, as (planes, *spatial)."""


def lift(
    planes: np.ndarray, mask: np.ndarray, fill: Fill, offset: float | np.ndarray = 0.0
) -> Lifted:
    """Undo the dimming under `mask`, and fill where too little light came through.

    `planes` is (planes, channels, *spatial), and all of them share the transmission. `offset` is
    the camera's value without light, for all channels or for each. NaN under the mask is filled.
    """
    if mask.all():
        raise ValueError("The mask covers everything: a shadow is measured against what is clear.")
    offset = np.reshape(offset, (-1, 1))
    values = planes.astype(np.result_type(planes, np.float32))
    filled = np.zeros((len(planes), *mask.shape), bool)
    marks, _ = ndimage.label(mask, np.ones((3,) * mask.ndim))
    for label, box in enumerate(ndimage.find_objects(marks), 1):
        mark = marks[box] == label
        factor, (side, halo) = _binning(mark), _PIECES[mask.ndim]
        # Neighbouring pieces overlap, and each fades out across the overlap.
        at = np.add(np.nonzero(mark), np.array(windows.start_of(box))[:, None])
        sums = np.zeros((planes.shape[1] + 2, at.shape[1]), np.float32)
        for own in windows.equal_tiles(mark.shape, side * factor):
            if mark[own].any():
                own = windows.moved(windows.bounds(mark[own]), windows.start_of(own))
                own = windows.moved(own, windows.start_of(box))
                around = windows.widened(own, halo * factor, mask.shape)
                beyond = [np.maximum(s.start - i, i + 1 - s.stop) for s, i in zip(own, at)]
                share = 1 - np.max(beyond, axis=0).clip(0) / (halo * factor / 2)
                near = share > 0
                found = _measure(
                    planes[..., *around], offset, marks[around] == label, mask[around], factor
                )
                sums[:-1, near] += share[near] * found[:, share[_in(around, at)] > 0]
                sums[-1, near] += share[near]
        *logs, loss = sums[:-1] / sums[-1]
        seen = planes[..., *at]
        values[..., *at] = (seen - offset) * np.exp(-np.array(logs)) + offset
        filled[:, *at] = (loss > 0) | ~np.isfinite(seen).all(axis=1)
    for plane, missing in zip(values, filled, strict=True):
        if missing.any():
            plane[:, missing] = fill(plane, missing)[:, missing]
    return Lifted(values, filled)


def _in(window: windows.Window, at: np.ndarray) -> np.ndarray:
    return np.all([(s.start <= i) & (i < s.stop) for s, i in zip(window, at, strict=True)], axis=0)


def _binning(mark: np.ndarray) -> int:
    """The factor that bounds a mark's cost, and brings its middle within a halo of its edge."""
    stride = math.ceil((mark.size / 1e6) ** (1 / mark.ndim))
    coarse = np.pad(mark[(slice(None, None, stride),) * mark.ndim], 1)
    depth = stride * ndimage.distance_transform_edt(coarse).max()
    cheap = min((np.count_nonzero(mark) / _MOST_PIXELS) ** (1 / mark.ndim), depth / _LEAST_DEPTH)
    return max(round(cheap), math.ceil(depth / (1.25 * _PIECES[mark.ndim][1])), 1)


def _binned(values: np.ndarray, factor: int, axes: int) -> np.ndarray:
    """Means over blocks of the last axes."""
    for axis in range(-axes, 0):
        starts = np.arange(0, values.shape[axis], factor)
        counts = np.diff(starts, append=values.shape[axis]).reshape(-1, *[1] * (-axis - 1))
        values = np.add.reduceat(values, starts, axis, np.float32) / counts.astype(np.float32)
    return values


def _measure(
    planes: np.ndarray, offset: np.ndarray, mark: np.ndarray, mask: np.ndarray, factor: int
) -> np.ndarray:
    """At the marked pixels: each channel's `log t`, then the log of lifting's error over a fill's."""
    places = (np.array(np.nonzero(mark)) + 0.5) / factor - 0.5
    binned = functools.partial(_binned, factor=factor, axes=mark.ndim)
    light, small = binned(planes), binned(mark) > 0
    flat = light.reshape(*light.shape[:2], -1) - offset
    clear = (binned(mask) == 0).ravel() & np.isfinite(flat).all(axis=(0, 1))
    if clear.sum() < _LEAST_CLEAR:
        return np.outer(np.arange(len(flat[0]) + 1) == len(flat[0]), np.ones(places.shape[1]))
    around = flat[..., clear].astype(float)
    brightness = abs(around).mean(axis=(0, 2))[:, None] + 1e-30
    noise = np.median(abs(np.diff(around, 2)), axis=(0, 2))[:, None] / (0.6745 * 6**0.5)
    logs = np.log(np.maximum(flat, _STRAY_LIGHT * brightness))
    logs -= logs[..., clear].mean(axis=-1, keepdims=True)
    logs = np.ma.median(np.ma.masked_invalid(logs), axis=0).filled(np.nan)
    shape = [n for n in small.shape if n > 1]
    found = np.zeros((len(logs), *small.shape))
    found[:, small] = log_transmission(logs, small.reshape(shape), clear.reshape(shape))
    found = np.array([ndimage.map_coordinates(u, places, order=1, mode="nearest") for u in found])
    found = np.clip(found, 2 * np.log(_STRAY_LIGHT), 0)
    gain = np.exp(-found)
    lift_error = (factor * noise) ** 2 * (gain**2 - 1) * _N + (_STRAY_LIGHT * brightness * (gain - 1)) ** 2
    fill_error = around.var(axis=2).mean(axis=0)[:, None] + (_TOLERATED * brightness) ** 2
    return np.vstack([found, np.log((lift_error / fill_error).mean(axis=0) + 0.01)])
_N=1
