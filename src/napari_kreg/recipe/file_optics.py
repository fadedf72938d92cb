"""A PSF from the optics that each file names."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from pydantic import AfterValidator, NonNegativeFloat, PositiveFloat

from napari_kreg.image import Image
from napari_kreg.image.acquisition import PER_CHANNEL
from napari_kreg.options.values import OneOf
from napari_kreg.psf.optics import MODALITIES
from napari_kreg.recipe.acquisition import optics_left_open, optics_psfs
from napari_kreg.recipe.document import Section
from napari_kreg.recipe.fields import Lengths, Widths

_KEYS = {
    "wavelength": "wavelength_nm", "excitation": "excitation_nm", "depth": "depth_um",
    "sheet_thickness": "sheet_thickness_um",
}  # fmt: skip


class FileOptics(Section):
    """The entries of an `OpticsPSF` that hold whatever a file says. Lists go by channel."""

    na: PositiveFloat | None = None
    wavelength_nm: Lengths | None = None
    refractive_index: PositiveFloat | None = None
    modality: Annotated[str, AfterValidator(partial(OneOf(MODALITIES), "modality"))] | None = None
    pinhole: Widths | None = None
    excitation_nm: Lengths | None = None
    sample_index: PositiveFloat | None = None
    depth_um: NonNegativeFloat | None = None
    sheet_thickness_um: PositiveFloat | None = None
    pixel_size_um: Lengths | None = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> FileOptics:
        """From the arguments of `optics_psfs`."""
        return cls(**{_KEYS.get(name, name): value for name, value in given.items()})

    def left_open(self, image: Image) -> dict[str, Any]:
        """What the file adds, as arguments of `optics_psfs`. Raises if that is not enough."""
        # An opacity has no wavelength, and gets no PSF.
        last, lens = -1 if image.alpha and "S" not in image.names else None, image.optics
        colours: dict[str, Any] = {name: getattr(lens, name)[:last] for name in PER_CHANNEL}
        found = optics_left_open(replace(lens, **colours), self._given())
        if not all(found.get("wavelength", ())):
            del found["wavelength"]
        known = found.keys() | self._given().keys()
        if "na" not in known and "wavelength" not in known:
            raise ValueError(
                "The file names no optics, so it needs a PSF; --estimate-psf finds one in the "
                "image. Or give --na with --wavelength, --psf, --sigma, --fwhm or --recipe."
            )
        if "na" not in known:
            raise ValueError("The file names no numerical aperture; --wavelength goes with --na.")
        if "wavelength" not in known:
            raise ValueError(
                "The file does not name each channel's emission, so --na needs --wavelength, in "
                "nanometres; or give --estimate-psf."
            )
        return found

    def psf_for(self, image: Image) -> Any:
        """A recipe's `psf`: one for all channels, or one for each."""
        figures = self.left_open(image) | self._given()
        if self.sheet_thickness_um and figures.get("modality") != "light-sheet":
            raise ValueError("--sheet-thickness goes with --modality light-sheet.")
        psfs = optics_psfs(**figures)
        return psfs[0] if len(psfs) == 1 else dict(enumerate(psfs))

    def _given(self) -> dict[str, Any]:
        return {key.removesuffix("_nm"): value for key, value in self if value is not None}


def optics_in_words(values: dict[str, Any]) -> str:
    """`values` are arguments of `optics_psfs`, and may be empty or None."""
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
