"""The command `find-defects`."""

from __future__ import annotations

import functools
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg import files
from napari_kreg.cli import batch, jobs, layout
from napari_kreg.cli.console import Bar, Console

_OPTIONS = ("pixels", "lines", "saturated", "nodata", "threshold")


def run(arguments: Namespace, console: Console) -> int:
    flags = vars(arguments)
    chosen = {name: flags[name] for name in _OPTIONS if name in flags}
    if len(chosen.get("nodata", ())) == 1:
        (chosen["nodata"],) = chosen["nodata"]
    planned, is_batch = jobs.plan(flags, console)
    work = functools.partial(_find, chosen=chosen, flags=flags)
    return batch.run_jobs(
        planned, work, settings=chosen, flags=flags, resume=is_batch, console=console
    )


def _find(
    job: jobs.Assignment,
    report: Bar,
    save: batch.Save,
    *,
    chosen: dict[str, Any],
    flags: dict[str, Any],
) -> str:
    from napari_kreg.analysis import describe_defects, find_defects

    report("Reading", 0)
    image = layout.read_input(job.source, flags, job.planes).squeezed()
    if not flags["axes"]:
        layout.require_clear_axes(image)
    channel = image.channel_axis
    kept = [axis for axis in range(image.data.ndim) if axis != channel]
    output = files.ImageFile(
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
        progress=lambda step: report(step.stage, step.fraction),
        **chosen,
    )
    save(replace(output, data=labels))
    return describe_defects(labels)
