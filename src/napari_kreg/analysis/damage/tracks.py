"""The tracks of cosmic rays: thin, bright, and sharper than anything that came through a lens.

Telling them by their sharpness is the idea of P. G. van Dokkum's L.A.Cosmic (2001).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_kreg.analysis.damage.pixel_noise import Sigmas
from napari_kreg.analysis.filters import fill_nearest
from napari_kreg.image.windows import widened
from napari_kreg.runtime.progress import report

_SHORTEST = 4  # shorter ones are clusters of hot pixels
_SHOULDER = 0.08  # the height of a track's neighbours, as a share of its own
_MARGIN = 6
_BATCH = 2**12
_AROUND = np.ones((3, 3), bool)


def find_tracks(plane: np.ndarray, sigmas: Sigmas, threshold: float) -> np.ndarray:
    """Flag the pixels of tracks. NaN pixels are left out."""
    found, unknown = np.zeros(plane.shape, bool), np.isnan(plane)
    if unknown.all() or min(plane.shape) < 5:
        return found
    values = fill_nearest(plane, unknown)
    windows = sliding_window_view(np.pad(values, 2, mode="reflect"), (5, 5))
    background = ndimage.grey_opening(values, 3)
    peaks, noise = np.where(unknown, 0, values - background), sigmas(background)

    # In multiples of the texture, which is measured on the window's pixels beside the track.
    contrast = np.zeros(plane.shape)
    rows, columns = np.nonzero(peaks > threshold * noise)
    for start in range(0, rows.size, _BATCH):
        report()
        at = rows[start : start + _BATCH], columns[start : start + _BATCH]
        ranked = np.sort(windows[at].reshape(-1, 25))
        texture = np.maximum((ranked[:, 15] - ranked[:, 2]) / 1.6, noise[at])
        contrast[at] = (values[at] - ranked[:, 10]) / texture

    groups, _ = ndimage.label(contrast > 1.2 * threshold, _AROUND)
    for number, box in enumerate(ndimage.find_objects(groups), 1):
        if max(part.stop - part.start for part in box) < _SHORTEST:
            continue
        box = widened(box, _MARGIN, plane.shape)
        track = groups[box] == number
        is_strong = np.median(contrast[box][track]) > 2 * threshold
        if is_strong and _is_sharp(values[box], track, noise[box][track].mean()):
            # Where tracks cross or run over texture, some of their pixels stand out less.
            alike = peaks[box] > 0.3 * np.median(peaks[box][track])
            found[box] |= ndimage.binary_dilation(track, _AROUND, _MARGIN, alike)
    return found


def _is_sharp(values: np.ndarray, track: np.ndarray, noise: float) -> bool:
    """Whether the pixels that touch it are no brighter or darker than those just beyond."""
    distance = ndimage.distance_transform_edt(~track)
    touching, beyond = distance == 1, (distance >= 2) & (distance <= 3)
    if not beyond.any() or ndimage.binary_erosion(track, _AROUND).any():
        return False
    heights = values - fill_nearest(values, ~beyond)
    sides, most = heights[touching], _SHOULDER * heights[track].mean()
    return bool(sides.mean() < most and sides.std() < np.hypot(1.3 * most, 2.5 * noise))
