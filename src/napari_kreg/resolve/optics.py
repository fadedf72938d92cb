"""From what a file and a user say of the microscope to `psf.Optics`, the one description of it.

Figures travel under the keys of a recipe's PSF, with wavelengths in nm. Those that may differ by
channel are sequences, until `each_channel` spreads them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from napari_kreg.image import Acquisition, Image
from napari_kreg.image.acquisition import PER_CHANNEL
from napari_kreg.psf.optics import WIDEST_PINHOLE, WITH_PINHOLE, Optics
from napari_kreg.runtime import advice

Figures = dict[str, Any]

BY_CHANNEL = ("wavelength_nm", "excitation_nm", "pinhole")
# For each key, the keyword of `Optics`, and how many of its units make a µm.
_KEYWORDS = {
    "na": ("na", None), "wavelength_nm": ("wavelength", 1000),
    "refractive_index": ("refractive_index", None), "modality": ("modality", None),
    "pinhole": ("pinhole", None), "excitation_nm": ("excitation", 1000),
    "sample_index": ("sample_index", None), "depth_um": ("depth", 1),
    "sheet_thickness_um": ("sheet_thickness", 1),
}  # fmt: skip
KEYS = {keyword: key for key, (keyword, _) in _KEYWORDS.items()}
_LEAST_INFRARED = 680  # nm


def keywords_of(figures: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `Optics`, in µm, for one channel. "confocal" alone is a closed pinhole."""
    given = {key: value for key, value in figures.items() if value is not None}
    if given.get("confocal") and "modality" not in given:
        closed = {} if "pinhole" in given else {"excitation_nm": given["wavelength_nm"]}
        given = {"modality": "confocal", "pinhole": 0.0, **closed, **given}
    return {
        keyword: given[key] / unit if unit else given[key]
        for key, (keyword, unit) in _KEYWORDS.items()
        if given.get(key, "widefield") != "widefield"
    }


def figures_of(optics: Optics, pixel_size: Sequence[float] | None) -> Figures:
    """The way back, for optics and a pixel size in any one unit."""
    scale = 1000.0 ** round(math.log10(0.5 / optics.wavelength) / 3)  # light is near half a µm

    def in_unit(length: float, unit: float) -> float:
        return float(f"{length * scale * unit:.12g}")

    figures = {
        key: in_unit(value, unit) if unit else value
        for key, (keyword, unit) in _KEYWORDS.items()
        if (value := getattr(optics, keyword)) != getattr(Optics, keyword, None)
    }
    sizes = pixel_size and [in_unit(size, 1) for size in pixel_size]
    return _with_modality(figures | {"pixel_size_um": sizes}, optics.modality)


def each_channel(figures: Mapping[str, Any]) -> list[Figures]:
    """The keys of an optics PSF, for all channels or for each."""
    lists = {key: figures[key] for key in BY_CHANNEL if figures.get(key)}
    count = max(map(len, lists.values()))
    if any(len(values) not in (1, count) for values in lists.values()):
        raise ValueError(
            "The emission, the excitation and the pinhole need one value, or one for each channel."
        )
    modality = figures.get("modality") or ("confocal" if "pinhole" in lists else "widefield")
    if "pinhole" in lists and modality not in WITH_PINHOLE:
        raise ValueError(f"A pinhole goes with a confocal or a spinning disc, not with {modality}.")
    if figures.get("sheet_thickness_um") and modality != "light-sheet":
        raise ValueError(f"A sheet's thickness goes with a light-sheet, not with {modality}.")
    shared = {key: value for key, value in figures.items() if key not in (*BY_CHANNEL, "modality")}
    return [
        _with_modality(shared | {key: v[n % len(v)] for key, v in lists.items()}, modality)
        for n in range(count)
    ]


def _with_modality(figures: Figures, modality: str) -> Figures:
    """In the form that the oldest release reads, where that has one."""
    figures = {"kind": "optics", **figures}
    if modality == "widefield":
        return figures
    figures |= {"modality": modality, "confocal": modality in WITH_PINHOLE}
    is_closed = figures.get("pinhole") == 0 and modality == "confocal"
    if is_closed and figures.get("excitation_nm") == figures["wavelength_nm"]:
        del figures["modality"], figures["pinhole"], figures["excitation_nm"]
    return figures


def stated_in(optics: Acquisition, given: Mapping[str, Any]) -> Figures:
    """The figures that a file names, less the `given` ones. A channel that names none has None."""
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
    pinholes = tuple(size and min(size, WIDEST_PINHOLE) for size in optics.pinhole_airy)
    found = {
        "na": optics.na,
        "wavelength_nm": emission,
        "refractive_index": optics.refractive_index,
        "modality": modality,
        "excitation_nm": excitation if modality not in (None, "widefield") else (),
        "pinhole": pinholes if modality in WITH_PINHOLE else (),
    }
    if given.get("na", 0) > (optics.refractive_index or 0):
        found["refractive_index"] = None  # that of another objective
    return {
        name: value
        for name, value in found.items()
        if name not in given and (any(value) if isinstance(value, tuple) else value)
    }


def left_open(image: Image, given: Mapping[str, Any]) -> Figures:
    """What the image's file adds to the `given` figures. Raises if that is not enough."""
    # An opacity has no wavelength, and gets no PSF.
    last, lens = -1 if image.alpha and "S" not in image.names else None, image.optics
    colours: dict[str, Any] = {name: getattr(lens, name)[:last] for name in PER_CHANNEL}
    found = stated_in(replace(lens, **colours), given)
    if not all(found.get("wavelength_nm", ())):
        del found["wavelength_nm"]
    known = found.keys() | given.keys()
    if not known & {"na", "wavelength_nm"}:
        raise ValueError(f"The file names no optics, so it needs a PSF; {advice.of('optics')}.")
    if "na" not in known:
        raise ValueError(f"The file names no numerical aperture; {advice.of('na')}.")
    if "wavelength_nm" not in known:
        raise ValueError(
            f"The file does not name each channel's emission, so {advice.of('wavelength')}."
        )
    return found


def of_file(image: Image, given: Mapping[str, Any]) -> list[Figures]:
    return each_channel({**left_open(image, given), **given})


def in_words(values: dict[str, Any]) -> str:
    """Any of the figures may be empty or None."""
    words = []
    if values.get("na"):
        words.append(f"NA {values['na']:.4g}")
    for key, label in (("wavelength_nm", "emission"), ("excitation_nm", "excitation")):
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
