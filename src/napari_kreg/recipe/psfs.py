"""The ways in which a recipe describes a PSF."""

from __future__ import annotations

import base64
import math
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PrivateAttr,
    Tag,
    field_serializer,
    field_validator,
    model_validator,
)

from napari_kreg import psf as tools
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.options.values import OneOf
from napari_kreg.psf.optics import MODALITIES, WITH_PINHOLE, Optics
from napari_kreg.recipe.document import Section
from napari_kreg.recipe.fields import Lengths, Widths
from napari_kreg.resolve.estimates import ESTIMATE, is_wanted
from napari_kreg.resolve.psfs import SAME_STEP

_FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))
_MOST_LISTED_VALUES = 1024


@dataclass(frozen=True)
class Grid:
    """The pixels on which a PSF is wanted: the output's."""

    ndim: int
    spacing: tuple[float, ...] | None
    factor: tuple[int, ...] | None

    def per_axis(self, name: str, values: tuple[Any, ...]) -> tuple[Any, ...]:
        if len(values) not in (1, self.ndim):
            raise ValueError(
                f"{name} has {len(values)} entries, but {self.ndim} axes are restored; give one "
                "entry, or one per axis."
            )
        return values * (self.ndim // len(values))

    def output_spacing(self, name: str, spacing: tuple[float, ...] | None) -> tuple[float, ...]:
        if spacing is None:
            raise ValueError(f"The PSF needs the image's pixel size; give {name}.")
        factor = self.per_axis("factor", self.factor or (1,))
        return tuple(s / f for s, f in zip(self.per_axis(name, spacing), factor, strict=True))


class GaussianPSF(Section):
    """A Gaussian whose `width` is in output pixels or, if `physical`, in the unit of `spacing`."""

    kind: Literal["gaussian"] = "gaussian"
    width: Widths
    measure: Literal["sigma", "fwhm"] = "sigma"
    physical: bool = False

    def build(self, grid: Grid) -> tuple[float, ...]:
        """The σ of each axis in pixels."""
        widths = grid.per_axis("The Gaussian's width", self.width)
        if len(self.width) == 1 and grid.ndim == 3 and set(grid.spacing or (1,)) == {1}:
            warnings.warn(
                f"{SAME_STEP} Give a width for each axis, or estimate the PSF.", stacklevel=2
            )
        pixel = grid.output_spacing("spacing", grid.spacing) if self.physical else (1,) * grid.ndim
        ratio = _FWHM_PER_SIGMA if self.measure == "fwhm" else 1
        return tuple(width / ratio / size for width, size in zip(widths, pixel, strict=True))


class OpticsPSF(Section):
    """The PSF of `psf.Optics`; `pixel_size_um` is that of the input image, per spatial axis.

    `confocal` with neither a `modality` nor a `pinhole` is a closed pinhole.
    """

    kind: Literal["optics"] = "optics"
    na: PositiveFloat
    wavelength_nm: PositiveFloat
    pixel_size_um: Lengths | None = None
    refractive_index: PositiveFloat | None = None
    confocal: bool = False
    modality: Annotated[str, AfterValidator(partial(OneOf(MODALITIES), "modality"))] | None = None
    pinhole: NonNegativeFloat | None = None
    excitation_nm: PositiveFloat | None = None
    sample_index: PositiveFloat | None = None
    depth_um: NonNegativeFloat | None = None
    sheet_thickness_um: PositiveFloat | None = None

    @model_validator(mode="after")
    def _check_modality(self) -> Self:
        if self.confocal and self.microscope not in WITH_PINHOLE:
            raise ValueError(f'"confocal" contradicts the modality {self.modality}; remove it.')
        return self

    @property
    def microscope(self) -> str:
        return self.modality or ("confocal" if self.confocal else "widefield")

    def arguments(self) -> dict[str, Any]:
        """The keywords of `psf.Optics`, with lengths in µm."""
        is_closed = self.confocal and self.modality is self.pinhole is None
        excitation = self.excitation_nm or (self.wavelength_nm if is_closed else None)
        figures = {
            "na": self.na,
            "wavelength": self.wavelength_nm / 1000,
            "refractive_index": self.refractive_index,
            "modality": None if self.microscope == "widefield" else self.microscope,
            "pinhole": 0.0 if is_closed else self.pinhole,
            "excitation": excitation and excitation / 1000,
            "sample_index": self.sample_index,
            "depth": self.depth_um,
            "sheet_thickness": self.sheet_thickness_um,
        }
        return {name: value for name, value in figures.items() if value is not None}

    def build(self, grid: Grid) -> PointSpread:
        if grid.ndim == 3 and len(self.pixel_size_um or ()) == 1:
            warnings.warn(f"{SAME_STEP} Give the pixel size as Z, Y, X.", stacklevel=2)
        spacing = grid.output_spacing("pixel_size_um", self.pixel_size_um)
        return PointSpread.of_optics(Optics(**self.arguments()), spacing)


class EstimatedPSF(Section):
    """The PSF that `psf.estimate` finds, anew in each image and for each channel."""

    kind: Literal["estimated"] = "estimated"
    _found: Callable[[], PointSpread] | None = PrivateAttr(None)

    @classmethod
    def found_by(cls, find: Callable[[], PointSpread]) -> EstimatedPSF:
        """One that `find` gives, so that a part of an image gets the PSF of the whole."""
        psf = cls()
        psf._found = find
        return psf

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EstimatedPSF)

    def build(self, grid: Grid) -> Any:
        return ESTIMATE if self._found is None else self._found()


class NoPSF(Section):
    """For a channel that is copied and not deconvolved, such as one of transmitted light."""

    kind: Literal["none"] = "none"

    def build(self, grid: Grid) -> PointSpread:
        return PointSpread.none()


class ArrayPSF(Section):
    """A measured PSF. With a `spacing`, in the image's unit, it is resampled to the output's."""

    kind: Literal["array"] = "array"
    values: np.ndarray = Field(repr=False)
    spacing: Lengths | None = None
    remove_background: bool = False
    center: bool = False

    @field_validator("values", mode="before")
    @classmethod
    def _own_copy(cls, values: Any) -> np.ndarray:
        try:
            if isinstance(values, dict):
                packed = zlib.decompress(base64.b64decode(values["zlib"]))
                shape = [int(n) for n in values["shape"]]
                values = np.frombuffer(packed, values["dtype"]).reshape(shape)
            if np.iscomplexobj(values):
                raise TypeError
            array = np.array(values, dtype=float)
        except (KeyError, TypeError, ValueError, zlib.error):
            raise ValueError("The PSF's values must be an array of real numbers.") from None
        if not np.isfinite(array).all():
            raise ValueError("The PSF contains NaN or infinity; replace those values with 0.")
        array.flags.writeable = False
        return array

    @field_serializer("values")
    def _pack(self, values: np.ndarray) -> Any:
        if values.size <= _MOST_LISTED_VALUES:
            return values.tolist()
        dtype = "<f4" if np.array_equal(values, values.astype("<f4")) else "<f8"
        packed = base64.b64encode(zlib.compress(values.astype(dtype).tobytes()))
        return {"shape": list(values.shape), "dtype": dtype, "zlib": packed.decode()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ArrayPSF) and self.model_dump() == other.model_dump()

    def steps(self, grid: Grid) -> list[tuple[str, tuple[Any, ...]]]:
        """The functions of `psf` to apply in turn, each with its further arguments."""
        steps: list[tuple[str, tuple[Any, ...]]] = []
        if self.remove_background:
            steps.append(("remove_background", ()))
        if self.center:
            steps.append(("center", ()))
        if self.spacing is not None and grid.spacing is not None:
            ndim = self.values.ndim
            own = self.spacing * ndim if len(self.spacing) == 1 else self.spacing
            steps.append(("resample", (own, grid.output_spacing("spacing", grid.spacing)[-ndim:])))
        return steps

    def build(self, grid: Grid) -> np.ndarray:
        values = self.values
        for name, arguments in self.steps(grid):
            if name == "resample" and arguments[0] != arguments[1]:
                # The tasks look for these too, but resampling blurs the signs.
                for problem in tools.problems(values):
                    warnings.warn(problem, stacklevel=2)
            values = getattr(tools, name)(values, *arguments)
        return values


def _kind(psf: Any) -> str:
    return f"<{psf.get('kind') if isinstance(psf, dict) else getattr(psf, 'kind', None)}>"


def _one_or_many(psf: Any) -> str:
    by_channel = isinstance(psf, dict) and psf and all(str(key).isdigit() for key in psf)
    return "<many>" if by_channel else "<one>"


def _from_shorthand(psf: Any) -> Any:
    """Accept what `kreg.deblur` accepts: an array, or the σ of a Gaussian."""
    if is_wanted(psf):
        return {"kind": "estimated"}
    if isinstance(psf, Section | dict | str):
        return psf
    if getattr(psf, "shape", ()) or np.ndim(np.array(psf, dtype=object)) > 1:
        return {"kind": "array", "values": psf}
    return {"kind": "gaussian", "width": psf}


PSF = Annotated[
    Annotated[GaussianPSF, Tag("<gaussian>")]
    | Annotated[OpticsPSF, Tag("<optics>")]
    | Annotated[ArrayPSF, Tag("<array>")]
    | Annotated[EstimatedPSF, Tag("<estimated>")]
    | Annotated[NoPSF, Tag("<none>")],
    Discriminator(
        _kind,
        custom_error_type="psf_kind",
        custom_error_message=(
            'should have a "kind" of "gaussian", "optics", "array", "estimated" or "none"'
        ),
    ),
    BeforeValidator(_from_shorthand),
]
_ByChannel = Annotated[
    dict[NonNegativeInt, PSF], AfterValidator(lambda psfs: dict(sorted(psfs.items())))
]
PSFs = Annotated[
    Annotated[PSF, Tag("<one>")] | Annotated[_ByChannel, Tag("<many>")],
    Discriminator(_one_or_many),
]
