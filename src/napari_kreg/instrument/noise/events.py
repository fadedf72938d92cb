"""Photon noise where most pixels get no photon, as when a point scanner records a dim sample.

A typical block is then flat, or holds one photon, and its variance says nothing. Means over many
pixels still do: the square of their finest detail averages the gain times their light.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.instrument.noise.model import NoiseModel
from napari_kreg.instrument.noise.photons import Line
from napari_kreg.instrument.noise.saturation import black_level

_FEWEST_EVENTS = 4
_FEWEST_CELLS = 30
_HOT = 12.0  # times a typical event: no single photon is so bright
_BRIGHTNESSES = (2.0, 8.0, 32.0)  # in photons, from the dim parts that give the gain upwards
_SMEAR = 3  # pixels of a scan line that one pulse may reach

_ORDERS = np.array([[1, 1, 1, 1], [-3, -1, 1, 3], [1, -1, -1, 1], [-1, 3, -3, 1]], np.float32)
_ORDERS /= np.linalg.norm(_ORDERS, axis=1, keepdims=True)
_POLYNOMIALS = np.kron(_ORDERS, _ORDERS)  # of a 4 × 4 cell; row 4i + j has the orders i and j
_FINEST, _MIDDLE = [11, 14, 15], [3, 7, 10, 12, 13]


def overlooked_photons(planes: NDArray[Any], model: NoiseModel) -> Line | None:
    """The noise of (plane, y, x) values, if it is that of photons and far above `model`."""
    line = _lone_events(planes)
    if line is not None and line.gain < 2 * (model.gain or 0):
        line = None
    if (grainy := _grainy_objects(planes)) is None:
        return line
    found, brightness = grainy
    if line is not None:
        explained = line.gain * (brightness - line.darkest)
    else:  # grain that is white was not filtered, though scattered photons can make it seem so
        explained = found.at_darkest if model.doubtful_grain else model.variance(brightness)
    return found if found.at(np.array(brightness)) > 2 * explained else line


def _lone_events(planes: NDArray[Any]) -> Line | None:
    """On a ground of exact black. No lens shows a lone pixel, or a dash one pixel thick."""
    black = black_level(planes)
    if black is None or min(planes.shape[1:]) < 3 * _SMEAR:
        return None
    light = planes - black
    if np.count_nonzero(light == 0) < np.count_nonzero(light > 0):
        return None  # the blocks can tell, and sooner
    events, dashes = _lone_runs(light, 1), _lone_runs(light, _SMEAR)
    smeared = len(dashes) > len(events)
    if smeared:
        events, whole = dashes, light.shape[2] // _SMEAR * _SMEAR
        light = light[..., :whole].reshape(*light.shape[:2], -1, _SMEAR).sum(axis=3)
    if len(events) < _FEWEST_EVENTS:
        return None
    lit, typical = light[light > 0], float(np.median(events))
    if not np.ptp(lit) and len(events) < 0.2 * len(lit):
        return None  # a line drawing with a few dots
    if np.median(lit) < 0.25 * typical:
        return None  # hot pixels beside objects that are fainter than one of them
    events = events[events < _HOT * typical]
    rough = float(np.sum(events**2) / np.sum(events))  # an analog detector's pulses differ

    finest = _POLYNOMIALS[-1].reshape(1, 4, 4)
    detail, total = ndimage.correlate(light, finest), ndimage.correlate(light, finest**2)
    around = ndimage.uniform_filter(np.nan_to_num(light), (1, 4, 4))
    used = (total > 0) & (detail**2 < _HOT**2 / 4 * rough * np.maximum(around, rough))
    group = np.digitize(around[used] / rough, _BRIGHTNESSES)
    cells, squares, sums = (
        np.bincount(group, values, len(_BRIGHTNESSES) + 1)
        for values in (None, detail[used] ** 2, total[used])
    )
    gains = squares / np.maximum(sums, 1e-300)
    # Smooth objects, and white noise that is cut off at black, have too little noise where bright.
    if min(gains[0], gains[cells >= _FEWEST_CELLS].min(initial=np.inf)) < 0.4 * rough:
        return None
    # A pulse that straddles two bins has less fine detail than its light would give.
    return Line(rough if smeared else float(gains[0]), black, 0.0)


def _lone_runs(light: NDArray[Any], longest: int) -> NDArray[Any]:
    """The light of each lone pixel, or of each lone dash along x of 2 to `longest` pixels."""
    lit, found = light != 0, []  # a missing pixel may hide a neighbour
    tall = lit[:, :-2] | lit[:, 1:-1] | lit[:, 2:]
    thin = (light[:, 1:-1] > 0) & ~lit[:, :-2] & ~lit[:, 2:]
    for length in range(min(2, longest), longest + 1):
        room = light.shape[2] - length - 1
        starts = ~tall[..., :room] & ~tall[..., length + 1 :]
        for step in range(1, length + 1):
            starts &= thin[..., step : step + room]
        z, y, x = np.nonzero(starts)
        found.append(np.sum([light[z, y + 1, x + 1 + step] for step in range(length)], axis=0))
    return np.concatenate(found)


def _grainy_objects(planes: NDArray[Any]) -> tuple[Line, float] | None:
    """On a ground that shows only read noise; and the objects' typical brightness.

    Their grain must be white, which no detail that came through a lens is.
    """
    rows, columns = planes.shape[1] // 4, planes.shape[2] // 4
    cells = planes[:, : 4 * rows, : 4 * columns].astype(np.float32)
    cells = cells.reshape(len(planes), rows, 4, columns, 4).swapaxes(2, 3).reshape(-1, 16)
    cells = cells[np.isfinite(cells.sum(axis=1))]
    if len(cells) < 4 * _FEWEST_CELLS:
        return None
    means = cells.mean(axis=1)
    darker = cells[means <= np.median(means)]
    ground, read_variance = float(np.median(darker)), float(np.median(darker.var(axis=1, ddof=1)))
    clear = 5 * read_variance**0.5
    lit = (np.count_nonzero(cells > ground + clear, axis=1) >= 3) & (means > ground + clear / 5)
    if np.count_nonzero(lit) < _FEWEST_CELLS or np.mean(darker < ground - clear) > 0.002:
        return None

    light = means[lit].astype(float) - ground
    squares = np.square(np.einsum("cp,kp->ck", cells[lit] - ground, _POLYNOMIALS))
    finest, middle = (squares[:, band].mean(axis=1) / light for band in (_FINEST, _MIDDLE))
    usual = finest < _HOT * np.median(finest)  # without hot pixels
    if not usual.any() or not 0.6 < middle[usual].mean() / finest[usual].mean() < 1.7:
        return None
    gains = (finest - read_variance / light)[usual][np.argsort(light[usual])]
    dim, bright = (float(half.mean()) for half in np.array_split(gains, 2))
    if not 0.4 * dim < bright < 2.5 * dim:
        return None
    if read_variance > (2 * gains.mean()) ** 2:
        return None  # single photons drown in the ground's noise, so the blocks can tell
    return Line(float(gains.mean()), ground, read_variance), ground + float(np.median(light))
