"""Fitting a recipe to an acquisition. The panels and the command line both do it here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_kreg import files
from napari_kreg.image.model import UNKNOWN
from napari_kreg.psf.optics import WITH_PINHOLE
from napari_kreg.recipe.psfs import ArrayPSF, EstimatedPSF, NoPSF, OpticsPSF
from napari_kreg.runtime.warning import warn

if TYPE_CHECKING:
    from napari_kreg.recipe.model import Recipe

_LEAST_INFRARED = 680  # nm
_SAME_SIZE = 0.02  # files round their pixel sizes


@dataclass(frozen=True)
class Acquisition:
    """What a file or a layer says of the axes that are restored, and of the microscope."""

    letters: str
    micrometres: tuple[float, ...] | None = None
    optics: files.Optics = field(default_factory=files.Optics)


def fit(recipe: Recipe, acquisition: Acquisition, *, modality_chosen: bool = False) -> Recipe:
    """The recipe with what its optics leave open. Warns where they do not suit the acquisition.

    `modality_chosen` says that the user asked for this kind of microscope, and did not merely get
    a wide field.
    """
    psfs, optics = recipe.psfs, acquisition.optics
    if psfs and optics.processed:
        warn(
            f"The file says that it has been through {optics.processed} already. Deconvolving it "
            "again can invent detail, and the PSF of its optics no longer fits: use the raw data."
        )
    described = [psf for psf in psfs.values() if isinstance(psf, OpticsPSF)]
    letters = acquisition.letters
    if described and ("Z" in letters[-2:] or "T" in letters or "C" in letters):
        warn(
            "The optics describe XY planes and ZYX volumes, but the axes to restore are "
            f"{letters.replace(UNKNOWN, '?')}: name the axes if that is wrong, or give another PSF."
        )
    if described and "STED" in (optics.modality or ""):
        warn(
            "The file was taken by STED, which is several times sharper than the PSF of its "
            "optics: estimate the PSF from the image, or measure it."
        )
    elif not modality_chosen and any(psf.microscope == "widefield" for psf in described):
        _warn_of_modality(optics)
    for channel, psf in psfs.items():
        if isinstance(psf, OpticsPSF) and psf.pixel_size_um is None:
            psfs[channel] = psf.model_copy(update={"pixel_size_um": acquisition.micrometres})
        elif isinstance(psf, OpticsPSF):
            warn_of_other_pixels(psf.pixel_size_um, acquisition.micrometres, "pixel_size_um")
    if recipe.task == "deblur":
        psfs = _without_transmitted(psfs, optics.transmitted, recipe)
    return recipe.with_psfs(psfs) if psfs else recipe


def warn_of_other_pixels(fixed: Any, in_file: Any, key: str) -> None:
    """Both are sizes in µm, or None."""
    if not (fixed and in_file) or len(fixed) not in (1, len(in_file)):
        return
    if not np.allclose(fixed, in_file, rtol=_SAME_SIZE, atol=0):
        own, theirs = (" x ".join(f"{n:.4g}" for n in sizes) for sizes in (fixed, in_file))
        warn(
            f"The recipe fixes the pixel size at {own} µm, but the file's is {theirs} µm. The "
            f"recipe's is used, so the PSF may be wrong: remove \"{key}\" to use each file's own."
        )


def _without_transmitted(
    psfs: dict[Any, Any], transmitted: tuple[bool, ...], recipe: Recipe
) -> dict[Any, Any]:
    """Such channels are copied, unless they were given a width or a measured PSF of their own."""
    if len(transmitted) > 1 and (recipe.channel_axis is None or recipe.alpha):
        return psfs
    if all(transmitted):
        own = [psf for psf in psfs.values() if isinstance(psf, OpticsPSF | NoPSF)]
        if transmitted and own:
            warn("The image is of transmitted light, which has no such PSF: it is copied as it is.")
        return {None: NoPSF()} if transmitted and own else psfs
    is_shared = None in psfs
    each = dict.fromkeys(range(len(transmitted)), psfs[None]) if is_shared else dict(psfs)
    for channel, is_through in enumerate(transmitted):
        if is_through and (
            is_shared or isinstance(each.get(channel), OpticsPSF | EstimatedPSF | NoPSF)
        ):
            warn(f"Channel {channel} is transmitted light, and is copied without deconvolution.")
            each[channel] = NoPSF()
    return each


def optics_left_open(optics: files.Optics, given: Mapping[str, Any]) -> dict[str, Any]:
    """What the file says of the arguments of `optics_psfs`, where they are not `given`.

    Those that differ by channel have None for a channel that names none.
    """
    modality = given.get("modality", optics.microscope)
    emission, excitation = optics.emission_nm, optics.excitation_nm
    if modality == "two-photon":  # a dye's own peak is no laser, and the emission does not matter
        excitation = tuple(nm if nm and nm > _LEAST_INFRARED else None for nm in excitation)
        emission = emission or tuple(nm and round(nm / 1.77) for nm in excitation)
    elif "modality" in given and optics.microscope == "two-photon":
        excitation = ()
    # A channel of transmitted light is copied, so any wavelength does for it.
    through = optics.transmitted or (False,) * len(emission)
    lit = [nm for nm, is_through in zip(emission, through, strict=False) if not is_through]
    if lit and len(through) == len(emission):
        emission = tuple(lit[0] if t else nm for nm, t in zip(emission, through, strict=True))
    found = {
        "na": optics.na,
        "wavelength": emission,
        "refractive_index": optics.refractive_index,
        "modality": modality,
        "excitation": excitation if modality not in (None, "widefield") else (),
        "pinhole": optics.pinhole_airy if modality in WITH_PINHOLE else (),
    }
    if given.get("na", 0) > (optics.refractive_index or 0):
        found["refractive_index"] = None  # that of another objective
    return {
        name: value
        for name, value in found.items()
        if name not in given and (any(value) if isinstance(value, tuple) else value)
    }


def optics_psfs(
    *,
    wavelength: Sequence[float],
    excitation: Sequence[float | None] = (),
    pinhole: Sequence[float | None] = (),
    modality: str | None = None,
    **shared: Any,
) -> list[dict[str, Any]]:
    """The entries of an `OpticsPSF` for all channels, or for each. Wavelengths are in nm."""
    lists = {"wavelength_nm": wavelength, "excitation_nm": excitation, "pinhole": pinhole}
    count = max(map(len, lists.values()))
    if any(len(values) not in (0, 1, count) for values in lists.values()):
        raise ValueError(
            "The emission, the excitation and the pinhole need one value, or one for each channel."
        )
    modality = modality or ("confocal" if pinhole else "widefield")
    if pinhole and modality not in WITH_PINHOLE:
        raise ValueError(f"A pinhole goes with a confocal or a spinning disc, not with {modality}.")
    if modality != "widefield":
        shared |= {"modality": modality, "confocal": modality in WITH_PINHOLE}
    psfs = []
    for channel in range(count):
        psf = {
            "kind": "optics",
            **shared,
            **{n: v[channel % len(v)] for n, v in lists.items() if v},
        }
        is_closed = psf.get("pinhole") == 0 and psf.get("excitation_nm") == psf["wavelength_nm"]
        if is_closed and modality == "confocal":  # which "confocal" alone says
            del psf["modality"], psf["pinhole"], psf["excitation_nm"]
        psfs.append(psf)
    return psfs


def psfs_in_words(settings: Mapping[str, Any], first_channel: int = 0) -> str | None:
    """What was found, if a run's PSFs were estimated."""
    psfs = settings.get("psf")
    found = [psf.get("estimated") for psf in (psfs if isinstance(psfs, list) else [psfs or {}])]
    if len(found) > 1:
        found = [
            words and f"in channel {index} {words}"
            for index, words in enumerate(found, first_channel)
        ]
    return f"estimated {'; '.join(filter(None, found))}" if any(found) else None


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


def _warn_of_modality(optics: files.Optics) -> None:
    if (kind := optics.microscope) not in (None, "widefield"):
        warn(f"The file is {kind}, but the PSF is widefield: choose {kind} optics.")
    elif kind is None and optics != files.Optics() and not all(optics.transmitted or [False]):
        said = f"was taken by {optics.modality}" if optics.modality else "names no modality"
        warn(
            f"The file {said}, and gets a widefield PSF: if that is wrong, choose the kind of "
            "microscope, or give a measured PSF."
        )
