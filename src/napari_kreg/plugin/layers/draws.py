"""Plausible fills: as a layer with a slider, and as intervals for the intensities of objects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_kreg.image.windows import Window
from napari_kreg.plugin.layers.geometry import with_first_axis
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.results import MakeLayer, like_sources, prepared
from napari_kreg.runtime import progress


def _drawn(job: Restoration, seed: int) -> tuple[Any, np.ndarray]:
    """The draws, and the pixels that they fill, on the window's own axes."""
    from napari_kreg.analysis import draws  # slow to import

    image = job.selection.loaded("Drawing fills")
    marks = job.marks(image)
    if not (missing := job.missing(image, marks)).any():
        raise ValueError("Nothing is marked, so there is nothing to fill: paint a mask first.")
    colours, mask, keywords = job.analysis_inputs(image, marks)
    with progress.part(0, 0.8):
        return draws(colours, mask, seed=seed, **keywords), missing


def plausible_fills(job: Restoration, seed: int) -> list[MakeLayer]:
    """A hidden layer for each source, whose first axis runs over the draws."""
    selection, placement = job.selection, with_first_axis(job.placement, "fill")
    with progress.part(0, 0.7):
        drawn, _ = _drawn(job, seed)
    with progress.part(0.7, 1):
        drawn = prepared(drawn, (slice(None), *job.view_in_result()))
    stacks, suffix = selection.split(drawn, axis=1), "plausible fills (synthetic)"
    details = [{"synthetic": True, "seed": seed}] * len(stacks)
    return like_sources(selection, stacks, placement, suffix, "draws", details, visible=False)


def measured(
    job: Restoration, seed: int, labels: Callable[[Window], np.ndarray]
) -> list[dict[str, Any]]:
    """The rows of `analysis.measure`, with the channels by name."""
    from napari_kreg.analysis import measure

    selection = job.selection
    if not (objects := labels(selection.window)).any():
        raise ValueError("That Labels layer has no object on this image: choose another.")
    drawn, missing = _drawn(job, seed)
    objects, missing = (
        np.broadcast_to(one[..., None] if selection.rgb else one, drawn.shape[1:])
        for one in (objects, missing)
    )
    table = measure(drawn, objects, mask=missing, channel_axis=selection.axes()["channel_axis"])
    table["channel"] = np.array(selection.channel_names)[table["channel"]]
    lines = zip(*(column.tolist() for column in table.values()), strict=True)
    return [dict(zip(table, line, strict=True)) for line in lines]
