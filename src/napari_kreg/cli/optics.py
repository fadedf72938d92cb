"""A PSF from the optics that a file names, where flags leave them open."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from napari_kreg.files import ImageFile
from napari_kreg.files.acquisition import PER_CHANNEL
from napari_kreg.psf.optics import WITH_PINHOLE
from napari_kreg.recipe.acquisition import optics_left_open

FLAGS = (
    "na", "wavelength", "refractive_index", "confocal", "modality", "pinhole", "excitation",
    "sample_index", "depth", "sheet_thickness",
)  # fmt: skip
_OTHER_PSFS = ("psf", "sigma", "fwhm", "estimate_psf")


def given_in(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags on the optics, with `--confocal` as a modality."""
    given = {name: flags[name] for name in FLAGS if name in flags}
    if (confocal := given.pop("confocal", None)) is not None:
        modality = given.setdefault("modality", "confocal" if confocal else "widefield")
        if confocal != (modality in WITH_PINHOLE):
            flag = "--confocal" if confocal else "--no-confocal"
            raise ValueError(f"{flag} contradicts --modality {modality}; keep one.")
    return given


def are_wanted(task: str, flags: dict[str, Any]) -> bool:
    """Whether the PSF depends on each file."""
    given = flags.keys()
    if given & set(_OTHER_PSFS) or given >= {"na", "wavelength"}:
        return False
    return bool(given & set(FLAGS)) or (task == "deblur" and "recipe" not in flags)


def from_file(image: ImageFile, flags: dict[str, Any]) -> dict[str, Any]:
    """Values for the flags that were not given."""
    # An opacity has no wavelength, and gets no PSF.
    last, lens = -1 if image.alpha and "S" not in image.names else None, image.optics
    colours: dict[str, Any] = {name: getattr(lens, name)[:last] for name in PER_CHANNEL}
    found = optics_left_open(replace(lens, **colours), given_in(flags))
    if not all(found.get("wavelength", ())):
        del found["wavelength"]
    known = found.keys() | flags.keys()
    if "na" not in known and "wavelength" not in known:
        raise ValueError(
            "The file names no optics, so it needs a PSF; --estimate-psf finds one in the image. "
            "Or give --na with --wavelength, --psf, --sigma, --fwhm or --recipe."
        )
    if "na" not in known:
        raise ValueError("The file names no numerical aperture; --wavelength goes with --na.")
    if "wavelength" not in known:
        raise ValueError(
            "The file does not name each channel's emission, so --na needs --wavelength, in "
            "nanometres; or give --estimate-psf."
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
    if values.get("modality"):
        words.append(values["modality"])
    if values.get("pinhole"):
        listed = "/".join(f"{size:.3g}" if size else "?" for size in values["pinhole"])
        words.append(f"pinhole {listed} AU")
    return ", ".join(words)
