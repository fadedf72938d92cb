"""The flags on the optics."""

from __future__ import annotations

from typing import Any

from napari_kreg.psf.optics import WITH_PINHOLE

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
    if task == "run" or given & set(_OTHER_PSFS) or given >= {"na", "wavelength"}:
        return False
    return bool(given & set(FLAGS)) or (task == "deblur" and "recipe" not in flags)
