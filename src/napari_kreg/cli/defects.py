"""The command `find-defects`."""

from __future__ import annotations

import functools
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg import files
from napari_kreg.batch.inputs import read_input
from napari_kreg.batch.orders import Assignment, Orders
from napari_kreg.batch.running import Bar, Save
from napari_kreg.cli import batch
from napari_kreg.cli.console import Console
from napari_kreg.image import Image
from napari_kreg.recipe.axes import require_clear_axes
from napari_kreg.recipe.steps import DEFECT_OPTIONS


def run(arguments: Namespace, console: Console) -> int:
    flags = vars(arguments)
    chosen = {name: flags[name] for name in DEFECT_OPTIONS if name in flags}
    if len(chosen.get("nodata", ())) == 1:
        (chosen["nodata"],) = chosen["nodata"]
    orders = batch.orders_of(flags)
    work = functools.partial(_find, chosen=chosen, orders=orders, memory=flags.get("memory"))
    return batch.run(orders, work, chosen, console)


def _find(
    job: Assignment,
    report: Bar,
    save: Save,
    *,
    chosen: dict[str, Any],
    orders: Orders,
    memory: str | None,
) -> str:
    from napari_kreg.analysis import describe_defects, find_defects

    image = read_input(job, orders).squeezed()
    if not orders.axes:
        require_clear_axes(image)
    channel = image.channel_axis
    kept = [axis for axis in range(image.data.ndim) if axis != channel]
    output = Image(
        np.broadcast_to(np.uint8(0), [image.data.shape[axis] for axis in kept]),
        tuple(image.axes[axis] for axis in kept),
        labels=True,
        flavor=image.flavor,
        compressed=True,
        record={"find_defects": chosen},
    )
    files.check_writable(output, job.target)
    pixels = image.data
    if image.alpha and channel is not None:
        pixels = pixels[(slice(None),) * channel + (slice(-1),)]
    labels = find_defects(
        pixels,
        channel_axis=channel,
        spatial_axes=sorted(image.names.index(name) for name in "YX"),
        memory=memory,
        progress=lambda step: report(step.stage, step.fraction),
        **chosen,
    )
    save(replace(output, data=labels))
    return describe_defects(labels)
