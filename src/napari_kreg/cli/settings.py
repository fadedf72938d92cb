"""Turn the flags, on top of any `--recipe`, into one recipe."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import napari_kreg as kreg
from napari_kreg import files
from napari_kreg.cli import optics
from napari_kreg.options import TASKS, values
from napari_kreg.recipe import Recipe
from napari_kreg.recipe.acquisition import measured_psfs, optics_psfs
from napari_kreg.recipe.file_optics import FileOptics
from napari_kreg.recipe.stored import recipe_in

RUN_OPTIONS = ("quality", "spacing", "memory")
_PSF_FLAGS = {
    "psf": ("psf_remove_background", "psf_center", "psf_spacing"),
    "sigma": ("physical",),
    "fwhm": ("physical",),
    "na": optics.FLAGS[1:],
    "estimate_psf": (),
}


def recipe_from(flags: dict[str, Any]) -> Recipe | None:
    """None if the steps are to be suggested."""
    task = flags["command"]
    if task == "run":
        if "memory" in flags:
            values.size_in_bytes("memory", flags["memory"])
        return on_steps(recipe_in(flags["recipe"]), flags) if "recipe" in flags else None
    if not optics.are_wanted(task, flags):
        return _one_task(task, flags)
    # Stand-ins let the other flags be checked before any file is opened.
    stand_ins: dict[str, Any] = {"na": 1.0, "wavelength": (500.0,)}
    if "sheet_thickness" in flags:
        stand_ins["modality"] = "light-sheet"
    recipe = _one_task(task, stand_ins | flags)
    return recipe.replace(psf=None, optics_from_file=FileOptics.of(optics.given_in(flags)))


def on_steps(recipe: Recipe, flags: dict[str, Any]) -> Recipe:
    """The flags of `run` hold for every step that takes them."""

    def changed(step: Any) -> Any:
        if not isinstance(step, Recipe):
            return step
        given = {n: flags[n] for n in RUN_OPTIONS if n in flags and TASKS[step.task].takes(n)}
        if len(given.get("spacing", ())) > step.spatial_ndim:  # a step on a volume's planes
            given["spacing"] = given["spacing"][-step.spatial_ndim :]
        return step.replace(**given)

    return changed(recipe) if recipe.steps is None else Recipe(steps=[*map(changed, recipe.steps)])


def _one_task(task: str, flags: dict[str, Any]) -> Recipe:
    settings: dict[str, Any] = (
        dict(_load(flags["recipe"], task)) if "recipe" in flags else {"task": task}
    )
    settings |= {name: flags[name] for name in flags.keys() & Recipe.model_fields.keys() - {"psf"}}
    if "time_axis" in flags and flags["time_axis"] not in ("T", "Z"):
        settings["time_axis"] = 0  # a stand-in, since each file has its own
    if flags.keys() & {"volume", "channel_axis"} and (saved := settings.pop("spatial_axes", None)):
        settings["volume"] = flags.get("volume", len(saved) > 2)
    for name, kind in (("expert", kreg.Expert), ("noise", kreg.PoissonGaussian)):
        given = {f.name: flags[f.name] for f in dataclasses.fields(kind) if f.name in flags}
        if given:
            known: Any = settings.get(name)
            if name == "noise" and flags.get("noise") not in (None, "poisson"):
                raise ValueError("--gain, --offset and --read-noise need --noise poisson.")
            settings[name] = (vars(known) if isinstance(known, kind) else {}) | given
    if (psf := _psf(flags)) is not None:
        settings |= {"psf": psf, "optics_from_file": None}
        # Flags give lengths in µm, whereas a recipe's spacing is in its layer's unit, or none.
        described = psf.values() if 0 in psf else [psf]
        if any(one.get("physical") or one.get("spacing") for one in described):
            settings["spacing"] = flags.get("spacing")
    if task == "deblur" and "psf" not in settings:
        raise ValueError(
            "deblur needs a PSF; give --estimate-psf, --na, --psf, --sigma, --fwhm or --recipe."
        )
    if task == "superresolve" and "factor" not in settings:
        raise ValueError("superresolve needs --factor or --recipe.")
    if "volume" in flags and len(settings.get("fallback_spacing") or "") != 2 + flags["volume"]:
        settings["fallback_spacing"] = None
    recipe = Recipe(**settings)
    if flags.get("volume") is False and recipe.spatial_ndim > 2:
        raise ValueError("--no-volume does not go with a PSF or a factor that has three axes.")
    if "volume" in flags and "spacing" not in flags and recipe.spacing:
        keep = recipe.spacing[-recipe.spatial_ndim :]
        recipe = recipe.replace(spacing=keep if len(keep) == recipe.spatial_ndim else None)
    return recipe


def _load(path: Path, task: str) -> Recipe:
    recipe = recipe_in(path, task)
    if recipe.task != task:
        steps = recipe.each_step
        command = steps[0].task if len(steps) == 1 and isinstance(steps[0], Recipe) else "run"
        raise ValueError(f"{path.name} is for another task; run napari-kreg {command}.")
    return recipe


def _psf(flags: dict[str, Any]) -> Any:
    """The PSF as a recipe describes it, or None if no flag gives one."""
    kinds = [kind for kind in _PSF_FLAGS if kind in flags]
    if len(kinds) > 1:
        first, second = (kind.replace("_", "-") for kind in kinds[:2])
        raise ValueError(f"--{first} and --{second} both give a PSF; keep one.")
    for kind, details in _PSF_FLAGS.items():
        for name in details:
            if name in flags and not (kinds and name in _PSF_FLAGS[kinds[0]]):
                raise ValueError(f"--{name.replace('_', '-')} goes with --{kind}.")
    if not kinds:
        return None
    psfs: list[dict[str, Any]]
    if "psf" in flags:
        psfs = [psf for path in flags["psf"] for psf in _measured(path, flags)]
    elif "na" in flags:
        if "wavelength" not in flags:
            raise ValueError("--na needs --wavelength, in nanometres.")
        given = optics.given_in(flags)
        if "depth" in given and "sample_index" not in given:
            raise ValueError("--depth goes with --sample-index.")
        if "sheet_thickness" in given and given.get("modality") != "light-sheet":
            raise ValueError("--sheet-thickness goes with --modality light-sheet.")
        lengths = {f"{name}_um": given.pop(name, None) for name in ("depth", "sheet_thickness")}
        psfs = optics_psfs(**given, **lengths)
    elif "estimate_psf" in flags:
        psfs = [{"kind": "estimated"}]
    else:
        width = {"width": flags[kinds[0]], "measure": kinds[0], "physical": "physical" in flags}
        psfs = [{"kind": "gaussian", **width}]
    return psfs[0] if len(psfs) == 1 else dict(enumerate(psfs))


def _measured(path: Path, flags: dict[str, Any]) -> list[dict[str, Any]]:
    image = files.read_image(path).squeezed().loaded()
    channels = [image.data]
    if image.channel_axis is not None:
        channels = list(np.moveaxis(image.data, image.channel_axis, 0))
        channels = channels[:-1] if image.alpha else channels
    sizes = [axis.micrometers for i, axis in enumerate(image.axes) if i != image.channel_axis]
    if not channels[0].any():
        raise ValueError(f"The PSF {path.name} is all zero.")
    spacing = flags.get("psf_spacing", sizes if all(sizes) else None)
    steps = {step: f"psf_{step}" in flags for step in ("remove_background", "center")}
    return [dict(psf) for psf in measured_psfs(channels, spacing, **steps)]
