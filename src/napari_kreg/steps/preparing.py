"""The steps that only prepare an image. Each gives its result, and the pixels that need a fill."""

from collections.abc import Sequence

import numpy as np

from napari_kreg.options.table import DEFECT_OPTIONS
from napari_kreg.resolve import Job, masks
from napari_kreg.result import Result
from napari_kreg.steps.flattening import flatten
from napari_kreg.tiling.axes import Aligned

_WIDEST_BAD_EDGE = 3  # lines


def defect_labels(job: Job) -> np.ndarray:
    """Those of `analysis.find_defects`, on all axes but the channels."""
    from napari_kreg.analysis import find_defects  # slow to import

    given = {n: job.step[n] for n in (*DEFECT_OPTIONS, "memory") if n in job.step.options}
    plane = job.axes.spatial[-2:]
    return find_defects(job.scene.image, channel_axis=job.axes.channel, spatial_axes=plane, **given)


def _find_defects(job: Job) -> tuple[Result, dict[str, Aligned]]:
    from napari_kreg.analysis import describe_defects

    image, axes, others = job.scene.image, job.axes, job.but_channels
    labels = without_margins(defect_labels(job), [*map(others.index, axes.spatial[-2:])])
    result, found = Result(image, image, {"found": describe_defects(labels)}), {}
    if job.step["saturated"] is not False and job.step["bounds"]:
        found["saturated"] = Aligned(is_saturated := labels == masks.SATURATED_LABEL, others)
        labels[is_saturated] = 0
    return result, found | {"missing": Aligned(labels, others)}


def without_margins(labels: np.ndarray, plane: Sequence[int]) -> np.ndarray:
    """Clear, in place, the wide bands of marked lines along the frame's edges.

    They are padding, and a fill there would be made up. `plane` has the labels' two axes.
    """
    planes = np.moveaxis(labels, plane, (-2, -1))
    for index in np.ndindex(planes.shape[:-2]):
        one = planes[index]
        sides = one, one[::-1], one.T, one.T[::-1]
        for side, width in [(side, int(side.all(axis=1).argmin())) for side in sides]:
            if width > _WIDEST_BAD_EDGE:
                side[:width] = 0
    return labels


def _select(job: Job) -> tuple[Result, dict[str, Aligned]]:
    from napari_kreg.analysis import Likeness, select

    image, axes = job.scene.image, job.axes
    marks = select(
        image, like=Likeness.from_dict(job.step["like"]), looseness=job.step["looseness"],
        channel_axis=axes.channel, spatial_axes=axes.spatial,
    )  # fmt: skip
    said = f"Selected {np.count_nonzero(marks):,} pixels."
    return Result(image, image, {"found": said}), {"selected": Aligned(marks, job.but_channels)}


PREPARATIONS = {"find-defects": _find_defects, "flat-field": flatten, "select": _select}
