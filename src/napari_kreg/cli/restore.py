"""The commands that run a recipe: one for each task."""

from __future__ import annotations

import functools
import math
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import napari_kreg as kreg
from napari_kreg import files
from napari_kreg.api.arguments import values
from napari_kreg.api.result import noise_in_words
from napari_kreg.cli import batch, jobs, layout, optics, settings
from napari_kreg.cli.console import Bar, Console, UsageError
from napari_kreg.cli.values import AXIS_FLAGS
from napari_kreg.files import Axis, ImageFile, atomic, limits
from napari_kreg.files.acquisition import finer_planes
from napari_kreg.files.streams import Windows
from napari_kreg.psf.optics import WITH_PINHOLE
from napari_kreg.recipe import Recipe, acquisition
from napari_kreg.recipe.document import VERSION_KEY

# An image is streamed if it, the result and the guide would take more of the memory budget.
_IN_MEMORY_SHARE = 0.5


def run(arguments: Namespace, console: Console) -> int:
    flags = vars(arguments)
    by_file = optics.are_wanted(arguments.command, flags)
    # Stand-ins let the other flags be checked before any file is opened.
    stand_ins = {"na": 1.0, "wavelength": (500.0,)}
    if "sheet_thickness" in flags:
        stand_ins["modality"] = "light-sheet"
    recipe = _recipe(stand_ins | flags if by_file else flags)
    planned, is_batch = jobs.plan(flags, console)
    found = _optics_of(planned, flags) if by_file else {}
    if "save_recipe" in flags:
        _save_recipe(_recipe(found | flags), flags)
    # A batch that ran out of memory should resume with less.
    # Nor does the format's version change the settings.
    shaping = recipe.replace(memory=None).to_dict() | {VERSION_KEY: 1}
    if by_file:
        shaping["psf"] = dict.fromkeys(optics.FLAGS[:4]) | {
            n: flags[n] for n in optics.FLAGS if n in flags
        }
    shaping |= {name: flags[name] for name in AXIS_FLAGS if name in flags}
    return batch.run_jobs(
        planned,
        functools.partial(_restore, recipe=recipe, flags=flags),
        settings=shaping,
        flags=flags,
        resume=is_batch,
        console=console,
    )


def _recipe(flags: dict[str, Any]) -> Recipe:
    try:
        return settings.recipe_from(flags["command"], flags)
    except (OSError, TypeError, ValueError) as error:
        raise UsageError(error) from None


def _optics_of(planned: list[jobs.Assignment], flags: dict[str, Any]) -> dict[str, Any]:
    """The optics of the first input that has any. If none has, the command lacks a PSF."""
    found: list[dict[str, Any]] = []
    unreadable, lacking = [], []
    for job in planned:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # said when the file has its turn
                image = layout.read_input(job.source, flags, job.planes)
        except (OSError, ValueError) as error:
            unreadable.append(error)
            continue
        try:
            found.append(optics.from_file(image, flags))
        except ValueError as error:
            lacking.append(UsageError(f"{job.source.name}: {error}"))
        if found and "save_recipe" not in flags:
            break
    if not found:
        raise [*lacking, *unreadable][0]
    if any(other != found[0] for other in found):
        raise UsageError("The inputs differ in their optics, so --save-recipe has no one recipe.")
    return found[0]


def _save_recipe(recipe: Recipe, flags: dict[str, Any]) -> None:
    path, text = flags["save_recipe"], recipe.to_json()
    if path.suffix.lower() != ".json":
        raise UsageError(f"--save-recipe needs a name that ends in .json, not {path.name}.")
    if path.is_file() and path.read_text("utf-8", "replace") == text:
        return
    if path.exists() and "recipe" in flags and path.samefile(flags["recipe"]):
        raise UsageError(f"{path} is an input; save the recipe under another name.")
    with atomic.staged(path, overwrite=flags["overwrite"] or flags["update"]) as draft:
        recipe.save(draft)


def _restore(
    job: jobs.Assignment,
    report: Bar,
    save: batch.Save,
    *,
    recipe: Recipe,
    flags: dict[str, Any],
) -> str:
    report("Reading", 0)
    source = layout.read_input(job.source, flags, job.planes)
    image = source.squeezed()
    taken = {}
    if optics.are_wanted(recipe.task, flags):
        taken = optics.from_file(source, flags)
        recipe = settings.recipe_from(recipe.task, taken | flags)
    recipe = layout.fit_recipe(recipe, source, flags)
    factors = _factors(recipe, source)
    output = _blank_output(source, recipe, factors, _dtype(source, recipe, job, flags))
    if _needs_imagej_flavor(source, output, job):
        output = replace(output, flavor="imagej")
    files.check_writable(output, job.target)

    held = image.data.nbytes + 8 * output.data.size
    in_memory = held <= _IN_MEMORY_SHARE * values.size_in_bytes(
        "memory", recipe.memory or values.DEFAULT_MEMORY
    )

    def pixels(file: ImageFile, path: Path) -> Any:
        if in_memory:
            return file.loaded().data
        return Windows(file.data if file.stored is None else file.stored, path, file.data.shape)

    mask = guide = None
    if path := job.companion("mask"):
        drawn = files.read_mask(path, labels=recipe.mask_label is not None)
        mask = pixels(layout.fit_mask(drawn, image, recipe), path)
    if path := job.companion("guide"):
        guide = pixels(files.read_image(path).squeezed(), path)

    warnings.simplefilter("ignore", kreg.ConvergenceWarning)  # said once, below
    result = recipe.run(
        pixels(image, job.source),
        mask,
        guide=guide,
        progress=lambda step: report(step.stage, step.fraction),
    )
    used = result.settings
    record = acquisition.record_of(used, job.source.name, result.converged if in_memory else None)
    record |= {flag: path.name for flag, path in job.companions.items()}
    kept = source.long_axes()
    restored = result.image[tuple(slice(None) if i in kept else None for i in range(len(factors)))]
    save(replace(output, data=_converted(restored, output.data.dtype), record=record))

    missing = used.get("missing_pixels")
    if recipe.task == "inpaint" and missing == 0 and recipe.keep_known:
        advice = "" if mask is not None else "; give --mask"
        warnings.warn(f"No pixel is missing, so the output is a copy{advice}.", stacklevel=2)
    if not result.converged:
        warnings.warn("The solver did not converge; try a higher --max-iter.", stacklevel=2)
    found = [f"{missing:,} pixels filled"] if missing else []
    if taken:
        sizes = " x ".join(f"{size:.4g}" for size in recipe.spacing or ())
        pixel = f", pixels of {sizes} um" * ("spacing" not in flags)
        found.append(f"from the file: {optics.in_words(taken)}{pixel}")
        if taken.get("modality") in WITH_PINHOLE and "pinhole" not in taken | flags:
            found.append("a pinhole of 1 AU assumed")
    measured = acquisition.psfs_in_words(used), noise_in_words(used)
    return "; ".join([*found, *filter(None, measured)])


def _factors(recipe: Recipe, source: ImageFile) -> list[int]:
    """The enlargement of each axis of the file."""
    factors = [1] * source.data.ndim
    spatial = recipe.spatial_axes or ()
    given = values.each("factor", recipe.factor or 1, values.COUNT, len(spatial), "spatial axes")
    for axis, factor in zip(spatial, given, strict=True):
        factors[source.long_axes()[axis]] = factor
    return factors


def _dtype(
    source: ImageFile, recipe: Recipe, job: jobs.Assignment, flags: dict[str, Any]
) -> np.dtype:
    own = source.data.dtype
    if flags["dtype"]:
        return own if flags["dtype"] == "input" else np.dtype(flags["dtype"])
    if recipe.task == "inpaint" or own == np.float64 or job.target.suffix.lower() == ".png":
        return own
    return np.dtype(np.float32)


def _needs_imagej_flavor(source: ImageFile, output: ImageFile, job: jobs.Assignment) -> bool:
    """ImageJ opens RGB of whole numbers in any picture, but floats only as its own channels."""
    picture = not source.flavor and job.source.suffix.lower() != ".npy"
    kinds = source.data.dtype.kind + output.data.dtype.kind
    return picture and "S" in source.names and kinds == "uf"


def _blank_output(
    source: ImageFile, recipe: Recipe, factors: list[int], dtype: np.dtype
) -> ImageFile:
    """The output's metadata, on pixels that take no memory."""

    def finer(axis: Axis, factor: int) -> Axis:
        size = axis.size or (1.0 if source.flavor.startswith("ome-zarr") else None)
        if factor == 1 or size is None:
            return axis
        shift = size * acquisition.first_centre(factor, recipe.align)
        return replace(axis, size=size / factor, origin=(axis.origin or 0) + shift)

    shape = [n * factor for n, factor in zip(source.data.shape, factors, strict=True)]
    if math.prod(shape) > limits.MOST_PIXELS:
        raise ValueError(
            f"The output would have {math.prod(shape) * dtype.itemsize / 1e9:.3g} GB, and the "
            f"limit is {limits.MOST_PIXELS:.0e} pixels; lower --factor."
        )
    planes = source.planes
    for name, factor in zip(source.names, factors, strict=True):
        if name in "TZ" and factor > 1:
            planes = finer_planes(planes, name, factor, centered=recipe.align == "center")
    return replace(
        source,
        data=np.broadcast_to(np.zeros((), dtype), shape),
        stored=None,
        coded=None,
        planes=planes,
        display=source.display | {"align": recipe.align},
        axes=tuple(map(finer, source.axes, factors)),
    )


def _converted(data: Any, dtype: np.dtype) -> Any:
    if data.dtype == dtype or dtype.kind == "f":
        return data.astype(dtype, copy=False)
    if not isinstance(data, np.ndarray):
        return data.map_blocks(_converted, dtype, meta=np.empty((0,), dtype))
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    # float32 cannot hold the limits of wider integers.
    rounded = np.rint(data, dtype=np.float32 if dtype.itemsize <= 2 else np.float64)
    if np.count_nonzero((rounded < low) | (rounded > high)) > 0.01 * rounded.size:
        warnings.warn(
            f"Values outside the range of {dtype} were clipped; a float32 .tif keeps them.",
            stacklevel=2,
        )
    return np.clip(rounded, low, high, out=rounded).astype(dtype)
