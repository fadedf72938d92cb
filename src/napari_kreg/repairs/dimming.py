"""Lift shadows, ink and folds: `y = t · x`, with a smooth transmission `t` for each channel."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.image import windows
from napari_kreg.repairs.transmission import local_mean, log_transmission

MARGIN = 32
"""How many pixels around the mask are used. Around a broad mark, more are of use."""

_PIECES = {1: (4096, MARGIN), 2: (160, MARGIN), 3: (48, 12)}  # side and halo, in binned pixels
_MOST_PIXELS = 12_000  # larger marks are binned
_LEAST_DEPTH = 6  # binning leaves this many pixels from a mark's edge to its middle
_LEAST_CLEAR = 16  # pixels
_STRAY_LIGHT = 0.02  # of the brightness: it reaches the camera even behind an opaque speck
_TOLERATED = 0.1  # of the brightness: a fill could miss this much even on a blank
_HOPELESS = 10  # a lift's squared error over a fill's


def lift(planes: np.ndarray, mask: np.ndarray, offset: Any = 0.0) -> np.ndarray:
    """Undo the dimming under `mask`. Where too little light came through, the result is NaN.

    `planes` is (planes, channels, *spatial), and all of them share the transmission. `offset` is
    the camera's value without light, for all channels or for each.
    """
    if mask.all():
        raise ValueError("The mask covers everything: a shadow is measured against what is clear.")
    offset = np.broadcast_to(np.ravel(offset), planes.shape[1])[:, None]
    values = planes.astype(np.result_type(planes, np.float32))
    marks, _ = ndimage.label(mask, np.ones((3,) * mask.ndim))
    for label, box in enumerate(ndimage.find_objects(marks), 1):
        at, (*logs, loss) = _measure_in_pieces(planes, offset, marks, label, box)
        lifted = (planes[..., *at] - offset) * np.exp(-np.array(logs)) + offset
        values[..., *at] = np.where(loss > 1, np.nan, lifted)
    return values


def _measure_in_pieces(
    planes: np.ndarray, offset: np.ndarray, marks: np.ndarray, label: int, box: windows.Window
) -> tuple[np.ndarray, np.ndarray]:
    """One mark's pixels, and what `_measure` finds there. Each piece fades out into the next."""
    mark, corner = marks[box] == label, np.array(windows.start_of(box))
    at, factor = (np.argwhere(mark) + corner).T, _binning(mark)
    side, halo = (length * factor for length in _PIECES[mark.ndim])
    sums = np.zeros((len(offset) + 2, at.shape[1]), np.float32)
    for tile in windows.equal_tiles(mark.shape, side):
        if mark[tile].any():
            own = windows.moved(windows.bounds(mark[tile]), corner + windows.start_of(tile))
            beyond = [np.maximum(s.start - i, i + 1 - s.stop) for s, i in zip(own, at, strict=True)]
            distance = np.max(beyond, axis=0)
            share = (1 - 2 * distance[distance <= halo] / halo).clip(0, 1)
            around = windows.widened(own, halo, marks.shape)
            seen = marks[around]
            found = _measure(planes[:, :, *around], offset, seen == label, seen > 0, factor)
            sums[:, distance <= halo] += np.vstack([share * found, share])
    return at, sums[:-1] / sums[-1]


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
    """At the marked pixels: each channel's `log t`, then a lift's squared error over a fill's."""
    places = (np.array(np.nonzero(mark)) + 0.5) / factor - 0.5
    light, small, masked = (_binned(x, factor, mark.ndim) for x in (planes, mark, mask))
    flat, small = light.reshape(*light.shape[:2], -1) - offset, small > 0
    clear = (masked == 0).ravel() & np.isfinite(flat).all(axis=(0, 1))
    if clear.sum() < _LEAST_CLEAR:
        return np.outer([0] * len(offset) + [_HOPELESS], np.ones(places.shape[1]))
    brightness = abs(flat[..., clear]).mean(axis=(0, 2), dtype=float)[:, None] + 1e-30
    # Fine texture passes for noise, but less so where it is dimmed.
    around, under = (planes[0][:, where].astype(float) for where in (~mask, mark))
    noise = np.minimum(_noise(around), _noise(under))
    logs = np.log(np.maximum(flat, _STRAY_LIGHT * brightness))
    logs -= logs[..., clear].mean(axis=-1, keepdims=True)
    logs = np.ma.median(np.ma.masked_invalid(logs), axis=0).filled(np.nan)
    shape = [n for n in small.shape if n > 1]
    found = np.zeros((len(logs), *small.shape))
    found[:, small] = log_transmission(
        logs.reshape(-1, *shape), small.reshape(shape), clear.reshape(shape)
    )
    found = np.clip(found, 2 * np.log(_STRAY_LIGHT), 0)
    # A lift amplifies noise and stray light, and cannot tell an abrupt shadow from the specimen.
    abrupt, gain = _detail(found), np.exp(-found).reshape(len(found), -1)
    lift_error = noise**2 * (gain**2 - 1) + brightness**2 * (
        (_STRAY_LIGHT * (gain - 1)) ** 2 + abrupt.reshape(gain.shape) / 2
    )
    fill_error = np.nanvar(around, axis=1)[:, None] + (_TOLERATED * brightness) ** 2
    loss = (lift_error / fill_error).mean(axis=0).reshape(small.shape)
    # Where the shadow took up the specimen's detail, nothing is left that shows through.
    kept = _detail(np.nan_to_num(logs).reshape(found.shape) - found).sum(axis=0)
    usual = local_mean(kept, clear.reshape(small.shape), 8)
    taken = np.minimum(ndimage.gaussian_filter(abrupt.sum(axis=0), 2), usual)
    loss = np.maximum(loss, taken / (4 * ndimage.gaussian_filter(kept, 2) + 1e-4))
    maps = *found, ndimage.gaussian_filter(loss.clip(max=_HOPELESS), 1)
    return np.array([ndimage.map_coordinates(m, places, order=1, mode="nearest") for m in maps])


def _detail(logs: np.ndarray) -> np.ndarray:
    return np.array([z - ndimage.gaussian_filter(z, 1) for z in logs]) ** 2


def _noise(run: np.ndarray) -> np.ndarray:
    curvature = np.nan_to_num(abs(np.diff(run, 2, prepend=run[:, :1], append=run[:, -1:])))
    return np.median(curvature, axis=1)[:, None] / (0.6745 * 6**0.5)
