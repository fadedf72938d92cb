"""The commands that make a mask: `find-defects` and `select`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg import files
from napari_kreg.batch.orders import Assignment, Orders, read_with_clear_axes
from napari_kreg.batch.outputs import blank_mask
from napari_kreg.batch.running import Bar, Save, reporting_to
from napari_kreg.cli.console import Console
from napari_kreg.cli.restore import save_recipe
from napari_kreg.image import Image
from napari_kreg.options.table import DEFECT_OPTIONS
from napari_kreg.recipe import Recipe, Select
from napari_kreg.resolve import Step, resolve
from napari_kreg.resolve.step import RECIPE
from napari_kreg.steps.preparing import defect_labels


def find_defects(arguments: Namespace, console: Console) -> int:
    from napari_kreg.analysis import describe_defects  # slow to import

    flags = vars(arguments)
    chosen = {name: flags[name] for name in DEFECT_OPTIONS if name in flags}
    if len(chosen.get("nodata", ())) == 1:
        (chosen["nodata"],) = chosen["nodata"]
    orders = Orders.of_flags(flags)

    def work(job: Assignment, report: Bar, save: Save) -> str:
        image, output = _image_and_mask(job, orders, {"find_defects": chosen})
        with reporting_to(report):
            step = Step("find-defects", chosen | {"memory": flags.get("memory")})
            labels = defect_labels(resolve(step, image, defaults=RECIPE))
        save(replace(output, data=labels))
        return describe_defects(labels)

    return console.run_each(orders, work, chosen)


def select(arguments: Namespace, console: Console) -> int:
    from napari_kreg.analysis import Selection

    flags = vars(arguments)
    chosen = {name: flags[name] for name in ("point", "exclude", "alike", "looseness")}
    orders = Orders.of_flags(flags)

    def work(job: Assignment, report: Bar, save: Save) -> str:
        image, output = _image_and_mask(job, orders, {"select": chosen})
        with reporting_to(report):
            scene = resolve(Step("select", {}), image, defaults=RECIPE).scene
            selection = Selection(
                scene.image, chosen["point"], alike=chosen["alike"], exclude=chosen["exclude"],
                channel_axis=scene.axes.channel, spatial_axes=scene.axes.spatial,
            )  # fmt: skip
            marks = selection.mask(chosen["looseness"])
        if flags["save_recipe"]:
            learnt = Select(like=selection.likeness.to_dict(), looseness=chosen["looseness"])
            fill = Recipe(task="inpaint", masked=flags["masked"])
            save_recipe(Recipe(steps=[learnt, fill]), flags)
        save(replace(output, data=marks.view(np.uint8)))
        return f"Selected {np.count_nonzero(marks):,} pixels."

    return console.run_each(orders, work, chosen)


def _image_and_mask(job: Assignment, orders: Orders, record: dict[str, Any]) -> tuple[Image, Image]:
    """The input, and a blank mask for it that is known to be writable."""
    image = read_with_clear_axes(job, orders)
    kept = [axis for axis in range(image.data.ndim) if axis != image.channel_axis]
    output = replace(blank_mask(image, kept), record=record)
    files.check_writable(output, job.target)
    return image, output
