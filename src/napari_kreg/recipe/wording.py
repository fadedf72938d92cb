"""Recipes and their runs, in a few words."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from napari_kreg.image.record import Done
from napari_kreg.result import channel_name, noise_in_words

_DOINGS = {
    "flat-field": "correct for the camera", "find-defects": "find defects",
    "select": "select marks like those that were clicked",
    "inpaint": "fill the missing pixels", "superresolve": "super-resolve",
}  # fmt: skip
_PSFS = {
    "gaussian": "a Gaussian PSF", "optics": "a PSF from the optics", "array": "a measured PSF",
    "estimated": "an estimated PSF", "none": "no PSF",
}  # fmt: skip
_OF_THE_LAYOUT = ("task", "like", "spatial_axes", "channel_axis", "alpha", "fallback_spacing")


def sentence(steps: Sequence[Mapping[str, Any]]) -> str:
    """Each step of a recipe's document, with the settings that are not automatic."""
    told = []
    for step in steps:
        said = [_setting(name, value) for name, value in step.items() if name not in _OF_THE_LAYOUT]
        told.append(_DOINGS.get(step["task"], step["task"]) + f" ({', '.join(said)})" * bool(said))
    text = ", then ".join(told) or "leave the image as it is"
    return f"{text[0].upper()}{text[1:]}."


def _setting(name: str, value: Any) -> str:
    if name == "psf":
        return _PSFS[value["kind"]] if "kind" in value else "a PSF for each channel"
    words = {
        "volume": "in 3D",
        "grain": "natural, and so synthetic",
        "optics_from_file": "each file's optics",
    }.get(name)
    label = name.replace("_", " ")
    if isinstance(value, bool) or words:
        return words or label if value else f"no {label}"
    return f"{label} {value if isinstance(value, str) else json.dumps(value)}"


def of_run(steps: Sequence[Done], names: Sequence[str] | None = None) -> list[str]:
    """What the steps filled, removed and measured. The noise is that of the last."""
    said: list[str | None] = []
    for settings in (done.settings for done in steps):
        if missing := settings.get("missing_pixels"):
            said.append(f"{missing:,} pixels filled")
        said.append(settings.get("synthetic") and "the fill is synthetic")
        if lifted := settings.get("lifted_pixels"):
            said.append(f"a shadow lifted from {lifted:,} pixels")
        if hint := settings.get("hint"):
            said.append(hint[0].lower() + hint[1:].rstrip("."))
        if removed := settings.get("removed"):
            said.append(removed[0].lower() + removed[1:].rstrip("."))
        said.append(psfs_in_words(settings, names))
    noises = [words for done in steps if (words := noise_in_words(done.settings, names))]
    return [*filter(None, said), *noises[-1:]]


def psfs_in_words(settings: Mapping[str, Any], names: Sequence[str] | None = None) -> str | None:
    """What was found, if a run's PSFs were estimated."""
    psfs = settings.get("psf")
    found = [psf.get("estimated") for psf in (psfs if isinstance(psfs, list) else [psfs or {}])]
    if len(found) > 1:
        found = [said and f"in {channel_name(i, names)} {said}" for i, said in enumerate(found)]
    return f"estimated {'; '.join(filter(None, found))}" if any(found) else None
