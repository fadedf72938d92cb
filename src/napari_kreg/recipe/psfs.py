"""The ways in which a recipe describes a PSF."""

from __future__ import annotations

import base64
import math
import warnings
import zlib
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    Tag,
    field_serializer,
    field_validator,
)

from napari_kreg import psf as tools
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.psf.optics import Optics
from napari_kreg.recipe.document import Section
from napari_kreg.recipe.fields import Lengths, Widths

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
        pixel = grid.output_spacing("spacing", grid.spacing) if self.physical else (1,) * grid.ndim
        ratio = _FWHM_PER_SIGMA if self.measure == "fwhm" else 1
        return tuple(width / ratio / size for width, size in zip(widths, pixel, strict=True))


class OpticsPSF(Section):
    """An ideal microscope's PSF; `pixel_size_um` is that of the input image, per spatial axis."""

    kind: Literal["optics"] = "optics"
    na: PositiveFloat
    wavelength_nm: PositiveFloat
    pixel_size_um: Lengths | None = None
    refractive_index: PositiveFloat | None = None
    confocal: bool = False

    def arguments(self, grid: Grid) -> dict[str, Any]:
        """The keywords of `psf.from_optics`."""
        return {
            "na": self.na,
            "wavelength": self.wavelength_nm / 1000,
            "spacing": grid.output_spacing("pixel_size_um", self.pixel_size_um),
            **self.model_dump(include={"refractive_index", "confocal"}, exclude_defaults=True),
        }

    def build(self, grid: Grid) -> PointSpread:
        figures = self.arguments(grid)
        spacing = figures.pop("spacing")
        if figures.pop("confocal", False):
            figures |= {"modality": "confocal", "pinhole": 0, "excitation": figures["wavelength"]}
        return PointSpread.of_optics(Optics(**figures), spacing)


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
    if isinstance(psf, Section | dict | str):
        return psf
    if getattr(psf, "shape", ()) or np.ndim(np.array(psf, dtype=object)) > 1:
        return {"kind": "array", "values": psf}
    return {"kind": "gaussian", "width": psf}


PSF = Annotated[
    Annotated[GaussianPSF, Tag("<gaussian>")]
    | Annotated[OpticsPSF, Tag("<optics>")]
    | Annotated[ArrayPSF, Tag("<array>")],
    Discriminator(
        _kind,
        custom_error_type="psf_kind",
        custom_error_message='should have a "kind" of "gaussian", "optics" or "array"',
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
