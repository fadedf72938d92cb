"""The command `select`."""

from __future__ import annotations

import functools
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg.batch.orders import Assignment, Orders
from napari_kreg.batch.running import Bar, Save
from napari_kreg.cli import batch, values
from napari_kreg.cli.console import Console
from napari_kreg.cli.defects import image_and_mask
from napari_kreg.cli.restore import save_recipe
from napari_kreg.options import OPTIONS
from napari_kreg.recipe import Recipe, Select
from napari_kreg.resolve import Step, resolve
from napari_kreg.resolve.step import RECIPE
from napari_kreg.runtime.progress import reporting


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("selecting", "Points count pixels from 0.").add_argument
    point: dict[str, Any] = {"type": values.numbers, "action": "append", "metavar": "[Z,]Y,X"}
    add("--point", required=True, help="on the damage; repeat for more", **point)
    add("--exclude", help="on what is no damage; repeat for more", **point)
    add("--alike", action="store_true", help="also take all that is like it")
    add("--looseness", type=float, default=0.0, metavar="N", help="from -1 to 1; more takes more")
    add("--channel-axis", type=int, metavar="N", help="default: the file's; -1 is the last axis")
    add("--save-recipe", type=values.path, metavar="FILE", help="one that removes all such marks")
    masked = "in that recipe: %(choices)s"
    add("--masked", choices=("missing", "dimmed"), default=OPTIONS["masked"].default, help=masked)


def run(arguments: Namespace, console: Console) -> int:
    flags = vars(arguments)
    chosen = {name: flags[name] for name in ("point", "exclude", "alike", "looseness")}
    orders = batch.orders_of(flags)
    return batch.run(orders, functools.partial(_select, flags, chosen, orders), chosen, console)


def _select(
    flags: dict[str, Any],
    chosen: dict[str, Any],
    orders: Orders,
    job: Assignment,
    report: Bar,
    save: Save,
) -> str:
    from napari_kreg.analysis import Selection

    image, output = image_and_mask(job, orders, {"select": chosen})
    with reporting(lambda step: report(step.stage, step.fraction)):
        scene = resolve(Step("select", {}), image, defaults=RECIPE).scene
        selection = Selection(
            scene.image, chosen["point"], alike=chosen["alike"], exclude=chosen["exclude"],
            channel_axis=scene.axes.channel, spatial_axes=scene.axes.spatial,
        )  # fmt: skip
        marks = selection.mask(chosen["looseness"])
    if flags["save_recipe"]:
        learnt = Select(like=selection.likeness.to_dict(), looseness=chosen["looseness"])
        save_recipe(Recipe(steps=[learnt, Recipe(task="inpaint", masked=flags["masked"])]), flags)
    save(replace(output, data=marks.view(np.uint8)))
    return f"Selected {np.count_nonzero(marks):,} pixels."
