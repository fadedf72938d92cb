"""Turn the flags, on top of any `--recipe`, into one recipe."""

import dataclasses
from pathlib import Path
from typing import Any

from napari_kreg.options import TASKS, Expert, PoissonGaussian, values
from napari_kreg.psf.optics import WITH_PINHOLE
from napari_kreg.recipe import Recipe
from napari_kreg.recipe.psfs import by_channel, entries_of
from napari_kreg.recipe.records import recipe_in
from napari_kreg.resolve import optics
from napari_kreg.resolve.blurs import points
from napari_kreg.resolve.inputs import as_image

RUN_OPTIONS = ("quality", "spacing", "memory")
OPTICS_FLAGS = (
    "na", "wavelength", "refractive_index", "confocal", "modality", "pinhole", "excitation",
    "sample_index", "depth", "sheet_thickness",
)  # fmt: skip
_PSF_FLAGS = {
    "psf": ("psf_remove_background", "psf_center", "psf_spacing"),
    "sigma": ("physical",),
    "fwhm": ("physical",),
    "na": OPTICS_FLAGS[1:],
    "estimate_psf": (),
}


def recipe_from(flags: dict[str, Any]) -> Recipe | None:
    """None if the steps are to be suggested."""
    if flags["command"] != "run":
        return _one_task(flags["command"], flags)
    if "memory" in flags:
        values.size_in_bytes("memory", flags["memory"])
    return on_steps(recipe_in(flags["recipe"]), flags) if "recipe" in flags else None


def takes_files_optics(flags: dict[str, Any]) -> bool:
    """Whether the PSF depends on each file."""
    given, task = flags.keys(), flags["command"]
    if task == "run" or given & (_PSF_FLAGS.keys() - {"na"}) or given >= {"na", "wavelength"}:
        return False
    return bool(given & set(OPTICS_FLAGS)) or (task == "deblur" and "recipe" not in flags)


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
    settings: dict[str, Any] = _load(flags["recipe"], task) if "recipe" in flags else {"task": task}
    settings |= {name: flags[name] for name in flags.keys() & Recipe.model_fields.keys() - {"psf"}}
    if "time_axis" in flags and flags["time_axis"] not in ("T", "Z"):
        if flags["time_axis"] == flags.get("channel_axis"):
            raise ValueError("--time-axis and --channel-axis are the same axis: name two axes.")
        settings["time_axis"] = 0  # a stand-in, since each file has its own
    if flags.keys() & {"volume", "channel_axis"} and (saved := settings.pop("spatial_axes", None)):
        settings["volume"] = flags.get("volume", len(saved) > 2)
    for name, kind in (("expert", Expert), ("noise", PoissonGaussian)):
        given = {f.name: flags[f.name] for f in dataclasses.fields(kind) if f.name in flags}
        if given:
            known: Any = settings.get(name)
            if name == "noise" and flags.get("noise") not in (None, "poisson"):
                raise ValueError("--gain, --offset and --read-noise need --noise poisson.")
            settings[name] = (vars(known) if isinstance(known, kind) else {}) | given
    if takes_files_optics(flags):
        _psf({name: value for name, value in flags.items() if name not in OPTICS_FLAGS})  # checks
        settings |= {"psf": None, "optics_from_file": _figures(flags)}
    elif (psf := _psf(flags)) is not None:
        settings |= {"psf": psf, "optics_from_file": None}
        # Flags give lengths in µm, whereas a recipe's spacing is in its layer's unit, or none.
        described = psf.values() if 0 in psf else [psf]
        if any(one.get("physical") or one.get("spacing") for one in described):
            settings["spacing"] = flags.get("spacing")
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


def _load(path: Path, task: str) -> dict[str, Any]:
    recipe = recipe_in(path, task)
    if recipe.task != task:
        steps = recipe.each_step
        command = steps[0].task if len(steps) == 1 and isinstance(steps[0], Recipe) else "run"
        raise ValueError(f"{path.name} is for another task; run napari-kreg {command}.")
    return dict(recipe)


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
    if "psf" in flags:
        return by_channel([psf for path in flags["psf"] for psf in _measured(path, flags)])
    if "na" in flags:
        return by_channel(optics.each_channel(_figures(flags)))
    if "estimate_psf" in flags:
        return {"kind": "estimated"}
    width = {"width": flags[kinds[0]], "measure": kinds[0], "physical": "physical" in flags}
    return {"kind": "gaussian", **width}


def _figures(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags on the optics under a recipe's keys, with `--confocal` as a modality."""
    given = {key: flags[flag] for flag, key in optics.KEYS.items() if flag in flags}
    if (confocal := flags.get("confocal")) is not None:
        modality = given.setdefault("modality", "confocal" if confocal else "widefield")
        if confocal != (modality in WITH_PINHOLE):
            flag = "--confocal" if confocal else "--no-confocal"
            raise ValueError(f"{flag} contradicts --modality {modality}; keep one.")
    if "depth" in flags and "sample_index" not in flags:
        raise ValueError("--depth goes with --sample-index.")
    is_open = "modality" not in given and takes_files_optics(flags)
    if "sheet_thickness" in flags and given.get("modality") != "light-sheet" and not is_open:
        raise ValueError("--sheet-thickness goes with --modality light-sheet.")
    return given


def _measured(path: Path, flags: dict[str, Any]) -> list[dict[str, Any]]:
    each = points(as_image(path))
    if not each[0].form.any():
        raise ValueError(f"The PSF {path.name} is all zero.")
    own = {step: f"psf_{step}" in flags for step in ("remove_background", "center")}
    own |= {"spacing": flags["psf_spacing"]} if "psf_spacing" in flags else {}
    return [entries_of(blur) | own for blur in each]
