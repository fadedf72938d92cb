"""The ways in which a recipe describes a PSF."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PrivateAttr,
    field_serializer,
    field_validator,
    model_validator,
)

from napari_kreg.instrument.optics import PointSpread
from napari_kreg.options.values import OneOf
from napari_kreg.psf.optics import MODALITIES, WITH_PINHOLE, Optics
from napari_kreg.recipe.document import Section
from napari_kreg.recipe.fields import Lengths, Widths, one_of
from napari_kreg.resolve import optics
from napari_kreg.resolve.blurs import ESTIMATE, Blur, points
from napari_kreg.resolve.inputs import as_image, says_more_than_pixels

_MOST_LISTED_VALUES = 1024


class GaussianPSF(Section):
    """A Gaussian whose `width` is in output pixels or, if `physical`, in the unit of `spacing`."""

    kind: Literal["gaussian"] = "gaussian"
    width: Widths
    measure: Literal["sigma", "fwhm"] = "sigma"
    physical: bool = False

    def blur(self) -> Blur:
        return Blur(self.width, self.measure, self.physical)


class _Figures(Section):
    """What the two ways of giving optics share."""

    pixel_size_um: Lengths | None = None
    refractive_index: PositiveFloat | None = None
    modality: Annotated[str, AfterValidator(partial(OneOf(MODALITIES), "modality"))] | None = None
    sample_index: PositiveFloat | None = None
    depth_um: NonNegativeFloat | None = None
    sheet_thickness_um: PositiveFloat | None = None


class FileOptics(_Figures):
    """The entries of an `OpticsPSF` that hold whatever a file says. Lists go by channel."""

    na: PositiveFloat | None = None
    wavelength_nm: Lengths | None = None
    pinhole: Widths | None = None
    excitation_nm: Lengths | None = None

    @property
    def figures(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


class OpticsPSF(_Figures):
    """The PSF of `psf.Optics`; `pixel_size_um` is that of the input image, per spatial axis.

    `confocal` with neither a `modality` nor a `pinhole` is a closed pinhole.
    """

    kind: Literal["optics"] = "optics"
    na: PositiveFloat
    wavelength_nm: PositiveFloat
    confocal: bool = False
    pinhole: NonNegativeFloat | None = None
    excitation_nm: PositiveFloat | None = None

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
        return optics.keywords_of(dict(self))

    def blur(self) -> Blur:
        return Blur.of_optics(dict(self))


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

    def blur(self) -> Blur:
        return Blur(self._found or ESTIMATE)


class NoPSF(Section):
    """For a channel that is copied and not deconvolved, such as one of transmitted light."""

    kind: Literal["none"] = "none"

    def blur(self) -> Blur:
        return Blur(None)


class ArrayPSF(Section):
    """A measured PSF. With a `spacing`, in the image's unit, it is resampled to the output's.

    Its `axes`, such as "ZYX", and the name of its `channel` line it up with a named image.
    """

    kind: Literal["array"] = "array"
    values: np.ndarray = Field(repr=False)
    spacing: Lengths | None = None
    remove_background: bool = False
    center: bool = False
    axes: Annotated[str, Field(pattern="^[ZYX]{1,3}$")] | None = None
    channel: str | None = None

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
            raise ValueError("The values of a psf must be an array of real numbers.") from None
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

    def blur(self) -> Blur:
        own = {name: getattr(self, name) for name in ("remove_background", "center", "channel")}
        return Blur(self.values, pixel_size=self.spacing, letters=self.axes, **own)


_KINDS = (GaussianPSF, OpticsPSF, ArrayPSF, EstimatedPSF, NoPSF)
PSF_KEYS = {key for kind in _KINDS for key in kind.model_fields}


def entries_of(psf: Any, spacing: Any = None) -> Any:
    """A `Blur`, or what `kreg.deblur` takes for one, as a PSF's keys. `spacing` serves optics."""
    if isinstance(psf, Mapping) and _is_by_channel(psf):
        return {key: entries_of(one, spacing) for key, one in psf.items()}
    if isinstance(psf, Section | dict) or (isinstance(psf, str) and psf != ESTIMATE):
        return psf
    if not isinstance(psf, str) and says_more_than_pixels(psf) and getattr(psf, "ndim", 2) > 1:
        return by_channel([*map(entries_of, points(as_image(psf, "psf")))])
    sizes = spacing if isinstance(psf, Optics) else None
    blur = psf if isinstance(psf, Blur) else Blur(psf, pixel_size=sizes)
    if blur.kind == "optics":
        sizes = None if blur.pixel_size is None else np.ravel(blur.pixel_size).tolist()
        return optics.figures_of(blur.form, sizes)
    own = {
        "gaussian": {"width": blur.form, "measure": blur.measure, "physical": blur.physical},
        "array": {
            "values": blur.form, "spacing": blur.pixel_size, "axes": blur.letters,
            **{name: getattr(blur, name) for name in ("remove_background", "center", "channel")},
        },
    }  # fmt: skip
    return {"kind": blur.kind, **own.get(blur.kind, {})}


def by_channel(each: Sequence[Any]) -> Any:
    """A recipe's `psf`, from one for all channels or one for each."""
    return each[0] if len(each) == 1 else dict(enumerate(each))


def _kind(psf: Any) -> Any:
    return psf.get("kind") if isinstance(psf, dict) else getattr(psf, "kind", None)


def _is_by_channel(psf: Any) -> bool:
    return isinstance(psf, Mapping) and bool(psf) and not psf.keys() & PSF_KEYS


def _by_number(psfs: dict[Any, Any]) -> dict[Any, Any]:
    """JSON's keys are all text."""
    numbered = {int(key) if str(key).isdecimal() else key: psf for key, psf in psfs.items()}
    return dict(sorted(numbered.items(), key=lambda item: (isinstance(item[0], str), item[0])))


PSF: Any = one_of(
    _kind,
    'should have a "kind" of "gaussian", "optics", "array", "estimated" or "none"',
    **{kind.model_fields["kind"].default: kind for kind in _KINDS},
)
_ByChannel = Annotated[dict[NonNegativeInt | str, PSF], AfterValidator(_by_number)]
PSFs = one_of(lambda psf: "many" if _is_by_channel(psf) else "one", one=PSF, many=_ByChannel)
