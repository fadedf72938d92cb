"""Fitting a recipe to an acquisition. The panels and the command line both do it here."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_kreg import __version__, files
from napari_kreg.files.image import UNKNOWN
from napari_kreg.recipe.model import Recipe
from napari_kreg.recipe.psfs import ArrayPSF, OpticsPSF


@dataclass(frozen=True)
class Acquisition:
    """What a file or a layer says of the axes that are restored, and of the microscope."""

    letters: str
    micrometres: tuple[float, ...] | None = None
    optics: files.Optics = field(default_factory=files.Optics)


def fit(recipe: Recipe, acquisition: Acquisition, *, modality_chosen: bool = False) -> Recipe:
    """The recipe with what its optics leave open. Warns where they do not suit the acquisition.

    `modality_chosen` says that the user asked for a widefield PSF, and did not merely get one.
    """
    psfs = recipe.psfs
    described = [psf for psf in psfs.values() if isinstance(psf, OpticsPSF)]
    if not described:
        return recipe
    letters = acquisition.letters
    if "Z" in letters[-2:] or "T" in letters or "C" in letters:
        _warn(
            "The optics describe XY planes and ZYX volumes, but the axes to restore are "
            f"{letters.replace(UNKNOWN, '?')}: name the axes if that is wrong, or give another PSF."
        )
    if not modality_chosen and not all(psf.confocal for psf in described):
        _warn_of_modality(acquisition.optics)
    for channel, psf in psfs.items():
        if isinstance(psf, OpticsPSF) and psf.pixel_size_um is None:
            psfs[channel] = psf.model_copy(update={"pixel_size_um": acquisition.micrometres})
    return recipe.with_psfs(psfs)


def optics_left_open(optics: files.Optics, given: Mapping[str, Any]) -> dict[str, Any]:
    """What the file says of `na`, `wavelength`, `refractive_index` and `confocal`, if not `given`.

    The wavelengths are in nanometres, with None for a channel that names none.
    """
    found = {
        "na": optics.na,
        "wavelength": optics.emission_nm if any(optics.emission_nm) else None,
        "refractive_index": optics.refractive_index,
        "confocal": optics.confocal,
    }
    if given.get("na", 0) > (optics.refractive_index or 0):
        found["refractive_index"] = None  # that of another objective
    return {name: value for name, value in found.items() if value is not None and name not in given}


def measured_psfs(
    channels: Sequence[np.ndarray],
    spacing: Any,
    *,
    remove_background: bool,
    center: bool,
) -> list[ArrayPSF]:
    """One for each channel of an image of a point; a grey picture that was saved as RGB is one."""
    if all(np.array_equal(channel, channels[0]) for channel in channels):
        channels = channels[:1]
    return [
        ArrayPSF(values=one, spacing=spacing, remove_background=remove_background, center=center)
        for one in channels
    ]


def likeliest_depths(letters: str, candidates: Sequence[int]) -> list[int]:
    """Of these axes, those that are best taken for a volume's third: lengths, unnamed, or time."""
    ranked = (
        [axis for axis in candidates if letters[axis] in kind] for kind in ("ZYX", UNKNOWN, "T")
    )
    return next(filter(None, ranked), [])


def first_centre(factor: Any, align: str) -> Any:
    """Where a finer grid's first pixel lies, in coarse pixels from the first of those.

    Coordinates are pixel centres, so pixels that share their outer edge differ in origin.
    """
    return (1 / factor - 1) / 2 * (align == "center")


def record_of(
    settings: Mapping[str, Any], source: str | None, converged: bool | None
) -> dict[str, Any]:
    """What a saved result says of how it was made. `settings` are those of a recipe's run."""
    used = dict(settings)
    record = {"version": __version__, "source": source, "recipe": used.pop("recipe")}
    record |= {"settings": used, "converged": converged}
    return {key: value for key, value in record.items() if value is not None}


def _warn_of_modality(optics: files.Optics) -> None:
    if optics.confocal:
        _warn("The file is confocal, but the PSF is widefield: choose confocal optics.")
    elif optics.confocal is None and optics != files.Optics():
        said = f"was taken by {optics.modality}" if optics.modality else "names no modality"
        _warn(
            f"The file {said}, and gets a widefield PSF: if that is wrong, choose confocal optics "
            "or give a measured PSF."
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
