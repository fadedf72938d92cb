"""Whether a bead is saturated, told from its shape.

Once a dark frame or a flat field has been taken out, flat tops no longer share one value.
"""

import numpy as np
from scipy import ndimage

_FLAT = 0.03  # how far below the top a clipped pixel may lie, as a share of the height
_FEWEST_FLAT, _FEWEST_FLANK = 4, 8
_OVERSHOOT = 1.15  # a Gaussian through the flanks of an Airy disc rises about a tenth too high


def has_flat_top(plane: np.ndarray, peak: tuple[int, ...], noise: float) -> bool:
    """Whether the top is level where a spot with these flanks would go on rising."""
    groups, _ = ndimage.label(plane > 0.05 * plane[peak])
    spot = (groups == groups[peak]) & (groups > 0)
    if not spot.any():
        return False
    top = plane[spot].max()
    slack = max(_FLAT * top, 3 * noise)
    flat = spot & (plane > top - 2 * slack)
    flank = spot & ~flat & (plane > max(0.1 * top, slack))
    if flat.sum() < _FEWEST_FLAT or slack > 0.1 * top:
        return False
    if flank.sum() < _FEWEST_FLANK:  # so much is cut off that the sides are sheer
        return bool(flat.sum() > 2 * _FEWEST_FLAT)
    y, x = np.indices(plane.shape) - np.reshape(peak, (2, 1, 1))
    terms = np.stack([1 + 0 * y, y, x, y * y, y * x, x * x], axis=-1)
    heights = plane[flank] / top
    fit = np.linalg.lstsq(terms[flank] * heights[:, None], np.log(heights) * heights)[0]
    expected, seen = np.exp(np.minimum(terms[flat] @ fit, 20)), plane[flat] / top
    return bool(expected.max() > _OVERSHOOT and expected.std() > max(3 * seen.std(), _FLAT))
