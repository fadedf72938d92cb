"""A result as a file: its type of number, and its mask."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg import files
from napari_kreg.batch.orders import Assignment
from napari_kreg.files import limits
from napari_kreg.image import Image, record
from napari_kreg.recipe import FindDefects, Recipe
from napari_kreg.runtime.warning import warn

_OURS = "marks_filled_pixels"


def planned(blank: Image, recipe: Recipe, job: Assignment, dtype: str | None) -> Image:
    """`blank` has the result's metadata and the input's type. Raises if it cannot be written."""
    own, only_fills = blank.data.dtype, all(map(_keeps_range, recipe.each_step))
    if dtype:
        wanted = own if dtype == "input" else np.dtype(dtype)
    elif only_fills or own == np.float64 or job.target.suffix.lower() == ".png":
        wanted = own
    else:
        wanted = np.dtype(np.float32)
    if (pixels := math.prod(blank.data.shape)) > limits.MOST_PIXELS:
        raise ValueError(
            f"The output would have {pixels * wanted.itemsize / 1e9:.3g} GB, and the "
            f"limit is {limits.MOST_PIXELS:.0e} pixels; lower --factor."
        )
    output = replace(blank, data=np.broadcast_to(np.zeros((), wanted), blank.data.shape))
    # ImageJ opens RGB of whole numbers in any picture, but floats only as its own channels.
    is_picture = not blank.flavor and job.source.suffix.lower() != ".npy"
    if is_picture and "S" in blank.names and own.kind + wanted.kind == "uf":
        output = replace(output, flavor="imagej")
    files.check_writable(output, job.target)
    return output


def _keeps_range(step: Any) -> bool:
    """A fill does, unless it is of saturated pixels."""
    if isinstance(step, FindDefects):
        return step.saturated is False or not step.bounds
    return step.task == "select" or (
        step.task == "inpaint" and step.masked in ("missing", "dimmed")
    )


def blank_mask(image: Image, kept: list[int]) -> Image:
    """With these of the image's axes, on zeros that take no memory."""
    data = np.broadcast_to(np.uint8(0), [image.shape[axis] for axis in kept])
    axes = tuple(image.axes[axis] for axis in kept)
    return Image(data, axes, labels=True, flavor=image.flavor, compressed=True)


def save_mask(image: Image, path: Path, *, overwrite: bool = False) -> None:
    """Of all pixels that were ever filled. It replaces an earlier result's, not a drawn one."""
    if path.exists() and not (overwrite or files.read_record(path).get(_OURS)):
        raise FileExistsError(f"{path} exists, and is no result's mask; move it or rename it.")
    mask = blank_mask(image, [axis for axis, name in enumerate(image.names) if name not in "CS"])
    if (marks := record.filled_of(image.record, mask.shape)) is not None:
        mask = replace(mask, data=marks.view(np.uint8))
    elif record.filled_count(image.record):
        raise ValueError(
            "The filled pixels are too many for the result's record, or the image was cut since, "
            "so no mask can be saved; keep the mask that you gave."
        )
    files.write_image(replace(mask, record={_OURS: True}), path, overwrite=True)


def converted(data: Any, dtype: np.dtype) -> Any:
    if data.dtype == dtype or dtype.kind == "f":
        return data.astype(dtype, copy=False)
    if not isinstance(data, np.ndarray):
        return data.map_blocks(converted, dtype, meta=np.empty((0,), dtype))
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    # float32 cannot hold the limits of wider integers.
    rounded = np.rint(data, dtype=np.float32 if dtype.itemsize <= 2 else np.float64)
    clipped = np.count_nonzero((rounded < low) | (rounded > high))
    # Deconvolved peaks are few, but far too high.
    if clipped > 0.01 * rounded.size or (rounded > 1.2 * high).any():
        warn(f"Values outside the range of {dtype} were clipped; a float32 .tif keeps them.")
    return np.clip(rounded, low, high, out=rounded).astype(dtype)
