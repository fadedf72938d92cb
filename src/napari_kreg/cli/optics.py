"""A PSF from the optics that a file names, where flags leave them open."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from napari_kreg.files import ImageFile
from napari_kreg.recipe.acquisition import optics_left_open

FLAGS = ("na", "wavelength", "refractive_index", "confocal")
_OTHER_PSFS = ("psf", "sigma", "fwhm")


def are_wanted(task: str, flags: dict[str, Any]) -> bool:
    """Whether the PSF depends on each file."""
    given = flags.keys()
    if given & set(_OTHER_PSFS) or given >= {"na", "wavelength"}:
        return False
    return bool(given & set(FLAGS)) or (task == "deblur" and "recipe" not in flags)


def from_file(image: ImageFile, flags: dict[str, Any]) -> dict[str, Any]:
    """Values for the flags that were not given."""
    # An opacity has no wavelength, and gets no PSF.
    lights = image.optics.emission_nm[: -1 if image.alpha and "S" not in image.names else None]
    found = optics_left_open(
        replace(image.optics, emission_nm=lights if all(lights) else ()), flags
    )
    known = found.keys() | flags.keys()
    if "na" not in known and "wavelength" not in known:
        raise ValueError(
            "The file names no optics, so it needs a PSF; give --psf, --sigma, --fwhm, --na with "
            "--wavelength, or --recipe."
        )
    if "na" not in known:
        raise ValueError("The file names no numerical aperture; --wavelength goes with --na.")
    if "wavelength" not in known:
        raise ValueError(
            "The file does not name each channel's emission, so --na needs --wavelength, in "
            "nanometres."
        )
    return found


def in_words(values: dict[str, Any]) -> str:
    """`values` are by flag, and may be empty or None."""
    words = []
    if values.get("na"):
        words.append(f"NA {values['na']:.4g}")
    for key, label in (("wavelength", "emission"), ("excitation", "excitation")):
        if values.get(key):
            listed = "/".join(f"{nm:.4g}" if nm else "?" for nm in values[key])
            words.append(f"{label} {listed} nm")
    if values.get("refractive_index"):
        words.append(f"immersion index {values['refractive_index']:.4g}")
    if values.get("confocal") is not None:
        words.append("confocal" if values["confocal"] else "widefield")
    return ", ".join(words)
