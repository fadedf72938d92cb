"""Stripes that are too short, or bend or fan out too much, to be measured. They are only named."""

import numpy as np
from scipy import ndimage

_LENGTH, _TILE = 7, 32
_RATIO = 2.0  # of the detail across the stripes, to that along them
_SHARE = 0.4  # of the tiles
_SKEW = 0.35  # bright fibres have more


def irregular_stripes(image: np.ndarray) -> tuple[int, float] | None:
    """Their axis and their rough size, if much of the image is far rougher one way."""
    rows, columns = (n // _TILE for n in image.shape)
    if rows * columns < 4:
        return None
    details = []
    for axis in (0, 1):
        smooth = ndimage.correlate1d(image, np.ones(_LENGTH) / _LENGTH, axis)
        detail = ndimage.correlate1d(smooth, [-1, 2, -1], 1 - axis) / np.float32(6**0.5)
        tiles = detail[: rows * _TILE, : columns * _TILE].reshape(rows, _TILE, columns, _TILE)
        details.append(tiles.swapaxes(1, 2).reshape(rows * columns, -1))
    whole = ~np.isnan(details[0] + details[1]).any(axis=1)
    sizes = [1.4826 * np.median(np.abs(detail[whole]), axis=1) for detail in details]
    for axis in (0, 1):
        striped = sizes[axis] > _RATIO * sizes[1 - axis]
        if striped.sum() > max(_SHARE * len(striped), 2):
            tiles = details[axis][whole][striped].astype(float)
            skews = np.mean(tiles**3, axis=1) / np.mean(tiles**2, axis=1) ** 1.5
            if np.median(skews) < _SKEW:
                return axis, float(np.median(sizes[axis][striped]))
    return None
