"""The pixels of a tile that are no data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.instrument.no_data import find_no_data
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.survey import Survey
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Triple


def no_data_in(
    tile: Plane, missing: NDArray[np.bool_], survey: Survey
) -> tuple[NDArray[np.bool_], set[float]]:
    """Which pixels hold no measurement, and their values."""
    found = [
        find_no_data(values, ~gaps, survey.no_data)
        for values, gaps in zip(np.ma.getdata(tile.image), missing, strict=True)
    ]
    return np.array([blank for blank, _ in found]), set().union(*(marks for _, marks in found))


def finer(array: NDArray[Any], factor: Triple) -> NDArray[Any]:
    """A (channel, z, y, x) array with each pixel repeated on the result's pixels."""
    for axis, times in enumerate(factor, 1):
        array = array.repeat(times, axis) if times > 1 else array
    return array


def mirror_into(blank: NDArray[np.bool_], data: Array, known: NDArray[np.bool_]) -> None:
    """The image goes on into the padding as in a mirror, as it does beyond the frame."""
    for gaps, values, seen in zip(
        *(a.reshape(-1, *a.shape[2:]) for a in (blank, data, known)), strict=True
    ):
        if gaps.all() or not gaps.any():
            continue
        nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
        nearest, own = nearest[:, gaps], np.array(np.nonzero(gaps))
        mirrored = np.clip(2 * nearest - own, 0, np.c_[list(gaps.shape)] - 1)
        source = tuple(np.where(gaps[tuple(mirrored)], nearest, mirrored))
        values[gaps], seen[gaps] = values[source], seen[source]
