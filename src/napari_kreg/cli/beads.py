"""The command `psf-from-beads`."""

import functools
from argparse import SUPPRESS, ArgumentParser, Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg import psf
from napari_kreg.batch.orders import Assignment, Orders, read_with_clear_axes
from napari_kreg.batch.running import Bar, Save
from napari_kreg.cli import values
from napari_kreg.cli.console import Console
from napari_kreg.image import Axis, Image
from napari_kreg.image.arrays import computable
from napari_kreg.image.model import calibrated

_OPTIONS = ("bead_diameter", "spacing", "channel")


def add_flags(parser: ArgumentParser) -> None:
    """Its own flags, beside those for files that every command has."""
    add = functools.partial(parser.add_argument_group("beads").add_argument, default=SUPPRESS)
    add("--bead-diameter", type=float, metavar="UM", help="in µm, to take the beads' size out")
    add("--spacing", type=values.numbers, metavar="[Z,]Y,X", help="in µm; default: the file's")
    add("--memory", metavar="SIZE", help="the budget for working memory; default: 1GB")
    add("--channel", type=values.index, metavar="N", help="which of several, counted from 0")


def run(arguments: Namespace, console: Console) -> int:
    flags = vars(arguments)
    chosen = {name: flags[name] for name in _OPTIONS if name in flags}
    orders = Orders.of_flags(flags)

    work = functools.partial(_measure, orders, chosen, flags.get("memory"))
    return console.run_each(orders, work, chosen)


def _measure(
    orders: Orders, chosen: dict[str, Any], memory: Any, job: Assignment, report: Bar, save: Save
) -> str:
    image = read_with_clear_axes(job, orders)
    pixels, axes = _one_channel(image, chosen.get("channel"))
    if given := chosen.get("spacing"):
        if len(given) not in (1, len(axes)) or not all(given):
            raise ValueError(f"--spacing must be 1 or {len(axes)} positive numbers.")
        given *= len(axes) // len(given)
        axes = tuple(calibrated(a.name, size, "µm") for a, size in zip(axes, given, strict=True))
    sizes = [axis.micrometers for axis in axes if axis.micrometers]
    spacing = sizes if len(sizes) == len(axes) else None
    if "bead_diameter" in chosen and spacing is None:
        raise ValueError("The file has no pixel size for --bead-diameter; give --spacing.")

    report("Finding beads", 0.2)
    beads = psf.find_beads(pixels, memory=memory)
    report("Averaging beads", 0.6)
    diameter = chosen.get("bead_diameter")
    measured = psf.from_beads(
        pixels, spacing=spacing, bead_diameter=diameter, centers=beads, memory=memory
    )
    record = {"psf_from_beads": chosen, "beads": beads.round(2).tolist()}
    save(Image(measured.astype(np.float32), axes, flavor=image.flavor, record=record))
    widths = zip(axes, psf.widths(measured, spacing), strict=True)
    listed = ", ".join(f"{axis.name} {width:.3g}" for axis, width in widths)
    return f"Averaged {len(beads)} beads. FWHM in {'µm' if spacing else 'pixels'}: {listed}."


def _one_channel(image: Image, channel: int | None) -> tuple[Any, tuple[Axis, ...]]:
    """The pixels as (z, y, x) or (y, x), and their axes."""
    count = 1 if image.channel_axis is None else image.data.shape[image.channel_axis]
    if (channel is None and count > 1) or (channel or 0) >= count:
        raise ValueError(f"Choose one of the file's channels, 0 to {count - 1}, with --channel.")
    kept = [axis for axis in range(image.data.ndim) if axis != image.channel_axis]
    if "T" in image.names or len(kept) > 3:
        raise ValueError(
            f"The file has the axes {image.names}: give one plane or one stack in Z, or name the "
            "axes with --axes."
        )
    index = tuple(slice(None) if axis in kept else channel for axis in range(image.data.ndim))
    order = sorted(kept, key=lambda axis: "YX".find(image.names[axis]))
    pixels = computable("image", image.data)[index].transpose([kept.index(axis) for axis in order])
    names = "ZYX"[-len(order) :]
    pairs = zip(order, names, strict=True)
    return pixels, tuple(replace(image.axes[axis], name=name, origin=None) for axis, name in pairs)
