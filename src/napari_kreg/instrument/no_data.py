"""Pixels that hold no measurement: padding, blank tiles and wedges, and no-data values.

They are runs of one value at which a noisy image ends abruptly. A background that was cut off at
black, or a saturated top, is approached step by step, and is data.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.runtime.lattice import grown

_RUN = 9  # equal pixels in a row or a column
_ABRUPT = 2.5  # the step to the run's value, over as long a step within the image
_FEWEST_EDGES = 24
_HUGE = 1e30  # programs mark missing data with the largest floats


def find_no_data(
    values: NDArray[Any], known: NDArray[np.bool_], marks: Collection[float] = ()
) -> tuple[NDArray[np.bool_], set[float]]:
    """Of one channel's (z, y, x) values: which of the known ones are no data, and their values.

    `marks` are values that were found to be no data elsewhere in the image.
    """
    found, seen = np.zeros(values.shape, bool), set()
    if values.dtype.kind == "f" and values.dtype.itemsize > 2:
        huge = known & (np.abs(values) > _HUGE)
        if huge.any() and np.count_nonzero(huge) < np.count_nonzero(known & (values != 0)):
            found, seen = huge, set(np.unique(values[huge])[:3].tolist())
    for value in {*marks, *_common_in_runs(values, known)} - seen:
        runs = _runs_of(known & (values == value))
        if runs.any() and (value in marks or _is_abrupt(values, known, runs, value)):
            found |= runs
            seen.add(value)
    if (stray := _stray_value(values[known & ~found])) is not None:
        found |= known & (values == stray)
        seen.add(stray)
    return found, seen


def _common_in_runs(values: NDArray[Any], known: NDArray[np.bool_]) -> list[float]:
    starts = []
    for lines, seen in ((values, known), (values.swapaxes(1, 2), known.swapaxes(1, 2))):
        first = lines[..., : max(lines.shape[2] - _RUN + 1, 0) : _RUN // 2]
        same = seen[..., : max(lines.shape[2] - _RUN + 1, 0) : _RUN // 2].copy(order="K")
        for step in range(1, _RUN):
            if same.any():
                same &= lines[..., step :: _RUN // 2][..., : first.shape[2]] == first
        starts.append(first[same])
    common, counts = np.unique(np.concatenate(starts), return_counts=True)
    return list(common[np.argsort(-counts, kind="stable")[:3]].tolist())


def _runs_of(equal: NDArray[np.bool_]) -> NDArray[np.bool_]:
    runs = np.zeros(equal.shape, bool)
    for axis, reach in ((1, (0, _RUN // 2, 0)), (2, (0, 0, _RUN // 2))):
        if equal.shape[axis] >= _RUN:
            runs |= grown(~grown(~equal, reach), reach)
    return runs


def _is_abrupt(
    values: NDArray[Any], known: NDArray[np.bool_], runs: NDArray[np.bool_], value: float
) -> bool:
    """Judged two and four pixels from the runs, since the first may be interpolated."""
    pairs, flat, seen = [], values.ravel(), (known & ~runs).ravel()
    rim = np.flatnonzero(runs & grown(~runs, (0, 1, 1)))
    for axis in (1, 2):
        for direction in (1, -1):
            step = direction * (values.shape[2] if axis == 1 else 1)
            place = rim // values.shape[2] % values.shape[1] if axis == 1 else rim % values.shape[2]
            edges = rim[(place + 4 * direction >= 0) & (place + 4 * direction < values.shape[axis])]
            for distance in (1, 2, 4):
                edges = edges[seen[edges + distance * step]]
            pairs.append([flat[edges + 2 * step], flat[edges + 4 * step]])
    near, far = np.concatenate(pairs, axis=1).astype(float)
    if len(near) < _FEWEST_EDGES or np.mean(near == far) > 0.5:  # as in a drawing
        return False
    step = np.median(np.abs(far - near))
    # No detector cuts off in the middle of its range, and noise is never constant there.
    is_amid = (
        min(np.mean(near < value), np.mean(near > value)) > 0.2 and np.mean(near == far) < 0.05
    )
    return bool(is_amid or np.median(np.abs(near - value)) > _ABRUPT * step)


def _stray_value(values: NDArray[Any]) -> float | None:
    """A negative value, such as −9999, that lies far below all others."""
    if len(values) < 100 or (least := values.min()) >= 0:
        return None
    # In most images, a few pixels show that the others come close to it.
    some = values[:: len(values) // 100].astype(float)
    if len(some := some[some > least]) and some.min() - least <= 3 * np.ptp(some):
        return None
    rest = values[values > least]
    if len(rest) < 100 or len(np.unique(rest[:: len(rest) // 100])) < 10:
        return None
    low, high = float(rest.min()), float(rest.max())
    return float(least) if low - float(least) > 3 * (high - low) else None
