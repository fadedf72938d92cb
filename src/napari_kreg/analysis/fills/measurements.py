"""Intensities of objects, with intervals from the draws."""

import csv
import os
from typing import Any

import numpy as np
from scipy import special

from napari_kreg.analysis.fills.drawer import in_chunks
from napari_kreg.image import arrays
from napari_kreg.options import entry
from napari_kreg.resolve import read_scene


class Measurements(dict[str, np.ndarray]):
    """Columns by name, with a row for each label and channel. `pandas.DataFrame` takes it."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file."""
        rows = zip(*(column.tolist() for column in self.values()), strict=True)
        with open(path, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([list(self), *rows])


@entry
def measure(
    draws: Any,
    labels: Any,
    *,
    mask: Any = None,
    level: float = 0.9,
    channel_axis: int | None = None,
) -> Measurements:
    """Each object's integrated and mean intensity, with intervals for what the fill left open.

    The intervals assume that the content did not choose the mask. They are about the pixels that
    the camera would have recorded, so they leave out the noise of the known ones.

    Parameters
    ----------
    draws
        Two or more, from `analysis.draws`.
    labels
        Whole numbers, laid over one draw as a mask is. 0 is the background.
    mask
        The filled pixels. By default, they are those in which the draws differ.
    level
        The share of true values that should lie in their intervals.
    channel_axis
        The axis of one draw that holds the channels, which are measured apart.

    Returns
    -------
    Measurements
        The columns `label`, `channel`, `pixels`, `filled_share`, `sum`, `sum_low`, `sum_high`,
        `mean`, `mean_low` and `mean_high`.

    Examples
    --------
    >>> drawn = np.ones((20, 4, 4))
    >>> drawn[:, 0, 0] = np.linspace(0, 2, 20)
    >>> table = measure(drawn, np.ones((4, 4), int))
    >>> [round(float(table[name][0]), 2) for name in ("sum_low", "sum_high", "filled_share")]
    [14.9, 17.1, 0.06]
    """
    draws = arrays.computable("draws", draws)
    if draws.ndim < 2 or (count := len(draws)) < 2:
        raise ValueError(f"draws has shape {draws.shape}: give two or more, along the first axis.")
    if not 0 < level < 1:
        raise ValueError(f"level is {level!r}: give a share between 0 and 1, such as 0.9.")
    if labels is None:
        raise ValueError("labels is None: give an image that numbers the objects.")
    scenes = [
        read_scene(draws[0], given, names=("draws", name), channel_axis=channel_axis)
        for name, given in (("labels", labels), ("mask", mask))
        if given is not None
    ]
    axes = scenes[0].axes
    given = [scene.whole_mask for scene in scenes]
    if arrays.is_lazy(draws):
        import dask  # slow to import

        whole = draws.rechunk({0: -1} | ({} if axes.channel is None else {axes.channel + 1: -1}))
        parts = [whole, *(in_chunks(array, whole.chunks[1:]) for array in given)]
        blocks = zip(*(part.to_delayed().flat for part in parts), strict=True)
        found = dask.compute([dask.delayed(_sums)(axes.channel, *block) for block in blocks])[0]
    else:
        found = [_sums(axes.channel, draws, *map(np.asarray, given))]
    keys, totals = _by_key(*map(np.hstack, zip(*found, strict=True)))

    pixels, filled, sums = totals[0], totals[1], totals[2:]
    # Student's interval for one more draw, since the truth is like one; wider if they are skewed.
    reach = special.stdtrit(count - 1, (1 + level) / 2) * np.sqrt(1 + 1 / count)
    steps = sums - sums[0]  # exactly 0 where nothing was filled
    centre, reach = sums[0] + steps.mean(axis=0), reach * steps.std(axis=0, ddof=1)
    low, high = np.quantile(sums, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    low, high = np.minimum(low, centre - reach), np.maximum(high, centre + reach)
    table = Measurements(label=keys // axes.channels, channel=keys % axes.channels)
    table |= {"pixels": pixels.astype(int), "filled_share": filled / pixels}
    ends = {"": centre, "_low": low, "_high": high}
    table |= {f"sum{end}": value for end, value in ends.items()}
    table |= {f"mean{end}": value / pixels for end, value in ends.items()}
    return table


def _sums(
    channel: int | None, draws: np.ndarray, labels: np.ndarray, mask: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each label and channel: its pixels, its filled pixels, and its sum in each draw."""
    at: Any = np.nonzero(labels)
    if np.any(labels[at] % 1):
        raise ValueError("labels has fractions or NaN: give each object a whole number.")
    keys, values = labels[at].astype(np.int64), draws[:, *at]
    keys = keys if channel is None else keys * labels.shape[channel] + at[channel]
    filled = (values != values[0]).any(axis=0) if mask is None else mask[at] != 0
    return _by_key(keys, [np.ones(len(keys)), filled, *values])


def _by_key(keys: np.ndarray, columns: Any) -> tuple[np.ndarray, np.ndarray]:
    names, rows = np.unique(keys, return_inverse=True)
    return names, np.array([np.bincount(rows, column) for column in columns], float)
