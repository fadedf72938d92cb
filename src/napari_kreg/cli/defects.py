"""The command `find-defects`."""

from __future__ import annotations

import functools
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg import files
from napari_kreg.batch.orders import Assignment, Orders, read_input
from napari_kreg.batch.running import Bar, Save
from napari_kreg.cli import batch
from napari_kreg.cli.console import Console
from napari_kreg.image import Image
from napari_kreg.options.table import DEFECT_OPTIONS
from napari_kreg.resolve import Step, resolve
from napari_kreg.resolve.axes import require_clear_axes
from napari_kreg.resolve.step import RECIPE
from napari_kreg.runtime.progress import reporting
from napari_kreg.steps.preparing import defect_labels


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
    from napari_kreg.analysis import describe_defects

    image, output = image_and_mask(job, orders, {"find_defects": chosen})
    with reporting(lambda step: report(step.stage, step.fraction)):
        step = Step("find-defects", chosen | {"memory": memory})
        labels = defect_labels(resolve(step, image, defaults=RECIPE))
    save(replace(output, data=labels))
    return describe_defects(labels)


def image_and_mask(job: Assignment, orders: Orders, record: dict[str, Any]) -> tuple[Image, Image]:
    """The input, and a blank mask for it that is known to be writable."""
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
        record=record,
    )
    files.check_writable(output, job.target)
    return image, output
