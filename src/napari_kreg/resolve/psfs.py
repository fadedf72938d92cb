"""Which PSF each channel of an image gets, on which pixels, and whether it suits the file."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg.image import Acquisition, Image
from napari_kreg.image.names import UNKNOWN
from napari_kreg.options import values
from napari_kreg.resolve import optics
from napari_kreg.resolve.axes import Chosen
from napari_kreg.resolve.blurs import Blur, Blurs, points
from napari_kreg.resolve.companions import channel_order
from napari_kreg.resolve.inputs import as_image, is_path, says_more_than_pixels
from napari_kreg.resolve.step import Defaults, Step
from napari_kreg.runtime import advice
from napari_kreg.runtime.warning import warn

_SAME_STEP = "The z step is not known, and is taken to equal the pixel size, which it seldom does."
_SAME_SIZE = 0.02  # files round their pixel sizes
_LONGEST_LIGHT = 20  # µm


def asked(step: Step, image: Image) -> Blurs:
    """The step's own PSFs by channel number, or those of the optics that the file names."""
    given, wanted = step["psf"], step["optics_from_file"]
    if wanted is not None or (given is None and step.task == "deblur"):
        try:
            return Blurs.of([*map(Blur.of_optics, optics.of_file(image, wanted or {}))])
        except ValueError:
            if given is None and wanted is None:
                raise TypeError(
                    "psf is None, and the image names no aperture and wavelengths: give an array, "
                    'a σ, Optics, or "estimate".'
                ) from None
            if given is None:
                raise
            warn("The image does not name its optics, so it gets those saved with the recipe.")
    if isinstance(given, Mapping) and not given:
        raise ValueError("psf is an empty dict: give a PSF for each channel.")
    blurs = Blurs()
    for key, one in (given if isinstance(given, Mapping) else {None: given}).items():
        each = _described(one)
        if len(each) > 1 and key is not None:
            name = one if is_path(one) else "an image"
            raise ValueError(f"psf has {name} with {len(each)} channels for channel {key!r}.")
        blurs |= Blurs.of(each) if key is None else {_channel_number(key, image): each[0]}
    measured_in = [blur.channel for blur in blurs.values()]
    if order := channel_order(measured_in, image, "psf"):
        return Blurs.of([[*blurs.values()][place] for place in order])
    return Blurs() if given is None else blurs


def _described(psf: Any) -> list[Blur]:
    is_word = isinstance(psf, str) and "." not in psf  # "estimate", or a slip
    if is_word or not says_more_than_pixels(psf) or getattr(psf, "ndim", 2) < 2:
        return [psf if isinstance(psf, Blur) else Blur(psf)]
    return points(as_image(psf, "psf"))


def _channel_number(key: Any, image: Image) -> Any:
    known = image.channel_names or ()
    if not isinstance(key, str) or not known:
        return key
    if key not in known:
        raise ValueError(f"psf has an entry for {key!r}, but the channels are {', '.join(known)}.")
    return known.index(key)


def on_pixels(step: Step, blurs: Blurs, chosen: Chosen, defaults: Defaults) -> tuple[Any, Blurs]:
    """The step's `spacing`, and its PSFs with the pixel sizes that they need.

    What the step leaves open comes from the image, and what it says it keeps.
    """
    axes = [chosen.image.axes[axis] for axis in chosen.listed]
    spacing, fallback = _listed_spacing(step["spacing"], chosen), step["fallback_spacing"]
    stated = None if spacing is None else tuple(np.ravel(spacing).tolist())
    is_own = defaults.own_spacing and stated is not None
    sizes: Any = tuple(axis.micrometers for axis in axes)
    in_file = sizes = sizes if all(sizes) else None
    micrometers = stated if is_own else sizes
    needs_lengths = any(blur.has_lengths for blur in blurs.values())
    is_one_unit = len({axis.unit for axis in axes}) == 1 and all(axis.size for axis in axes)
    if in_file is None and is_one_unit and not needs_lengths:
        in_file = tuple(axis.size for axis in axes)
    is_saved = isinstance(step["spatial_axes"], tuple) and "spatial_axes" not in defaults.own_axes
    if stated is None and (needs_lengths or not is_saved):
        spacing = in_file or fallback
    elif needs_lengths and not is_own and sizes and not np.allclose(spacing, 1):
        _warn_of_other_pixels(stated, sizes, "spacing")
    elif in_file and not is_own:
        ratios = np.divide(in_file, stated or 1.0)
        if ratios.max() > 1.05 * ratios.min():
            warn(
                f"The recipe's pixels have other proportions than the file's {in_file}; the "
                f"recipe's are used, unless you {advice.of('spacing')}."
            )
    are_open = any(blur.kind == "optics" and not blur.pixel_size for blur in blurs.values())
    if not micrometers and fallback and (needs_lengths or are_open):
        micrometers, listed = fallback, " x ".join(f"{size:.4g}" for size in fallback)
        warn(
            f"The image does not name its pixel size, so it is taken to be {listed} µm, as in the "
            "image for which the recipe was made."
        )
    is_deep = len(axes) == 3 and min(chosen.axes.size) > 1
    lacks_step = spacing is None or (not is_own and set(np.ravel(spacing)) == {1})

    def placed(blur: Blur) -> Blur:
        own = blur.pixel_size
        if blur.kind == "optics":
            if own and not is_own:
                _warn_of_other_pixels(own, micrometers, "pixel_size_um")
            elif not is_own:
                _require_micrometers(blur.form.wavelength, chosen.image)
            own = micrometers if is_own else own or micrometers
            if is_deep and own and len(own) == 1:
                warn(f"{_SAME_STEP} Give the pixel size as Z, Y, X.")
        elif blur.kind == "gaussian":
            if is_deep and lacks_step and np.size(blur.form) == 1 and np.any(blur.form):
                warn(f"{_SAME_STEP} Give a width for each axis, or estimate the PSF.")
        elif blur.is_metric and own:  # the step's spacing may be in any unit
            own = sizes and tuple((np.ravel(spacing)[-1] / sizes[-1] * np.array(own)).tolist())
        return replace(blur, pixel_size=own, is_metric=False)

    each = {blur: placed(blur) for blur in dict.fromkeys(blurs.values())}
    return spacing, Blurs({channel: each[blur] for channel, blur in blurs.items()})


def _listed_spacing(given: Any, chosen: Chosen) -> Any:
    """One pixel size, or one for each spatial axis. One for each axis of the image will do too."""
    shape, listed = chosen.axes.shape, chosen.listed
    if not values.is_sequence(given):
        return given if given is None else values.POSITIVE("spacing", given)
    described = [axis for axis in range(len(shape)) if axis != chosen.axes.channel]
    if len(given) != len(listed) and len(given) in (len(shape), len(described)):
        given = [given[a if len(given) == len(shape) else described.index(a)] for a in listed]
    return values.each("spacing", given, values.POSITIVE, len(listed), "spatial axes")


def _require_micrometers(wavelength: float, image: Image) -> None:
    if wavelength > max(_LONGEST_LIGHT, 100 * (image.axis("X").micrometers or math.inf)):
        raise ValueError(
            f"The wavelength is {wavelength:g}, but the image's pixel size is in µm: give the "
            f"optics in µm too, as in wavelength={wavelength / 1000:g}."
        )


def _warn_of_other_pixels(fixed: Any, in_file: Any, key: str) -> None:
    """Both are sizes in µm, or None."""
    if not (fixed and in_file) or len(fixed) not in (1, len(in_file)):
        return
    if not np.allclose(fixed, in_file, rtol=_SAME_SIZE, atol=0):
        own, theirs = (" x ".join(f"{n:.4g}" for n in sizes) for sizes in (fixed, in_file))
        warn(
            f"The recipe fixes the pixel size at {own} µm, but the file's is {theirs} µm. The "
            f"recipe's is used, so the PSF may be wrong: remove \"{key}\" to use each file's own."
        )


def suited(step: Step, blurs: Blurs, chosen: Chosen, defaults: Defaults) -> Blurs:
    """Warns where the PSFs do not suit the image, and has channels of transmitted light copied."""
    image, lens = chosen.image, chosen.image.optics_and_history
    if lens.processed:
        warn(
            f"The file says that it has been through {lens.processed} already. Deconvolving it "
            "again can invent detail, and the PSF of its optics no longer fits: use the raw data."
        )
    modalities = {blur.form.modality for blur in blurs.values() if blur.kind == "optics"}
    letters = "".join(image.names[axis] for axis in chosen.axes.spatial)
    if modalities and image.is_named and ("Z" in letters[-2:] or set(letters) & set("TC")):
        warn(
            "The optics describe XY planes and ZYX volumes, but the axes to restore are "
            f"{letters.replace(UNKNOWN, '?')}: name the axes if that is wrong, or give another PSF."
        )
    is_chosen = defaults.own_modality or "modality" in (step["optics_from_file"] or ())
    if modalities and "STED" in (lens.modality or ""):
        warn(
            "The file was taken by STED, which is several times sharper than the PSF of its "
            "optics: estimate the PSF from the image, or measure it."
        )
    elif "widefield" in modalities and not is_chosen:
        _warn_of_modality(lens)
    fits = len(lens.transmitted) == 1 or (chosen.axes.channel is not None and not image.alpha)
    is_checked = fits and step.task == "deblur"
    return _without_transmitted(blurs, lens.transmitted) if is_checked else blurs


def _without_transmitted(blurs: Blurs, transmitted: tuple[bool, ...]) -> Blurs:
    """Such channels are copied, unless they were given a width or a measured PSF of their own."""
    if all(transmitted):
        if transmitted and any(blur.kind in ("optics", "none") for blur in blurs.values()):
            warn("The image is of transmitted light, which has no such PSF: it is copied as it is.")
            return Blurs({None: Blur(None)})
        return blurs
    is_shared = None in blurs
    each = Blurs(dict.fromkeys(range(len(transmitted)), blurs[None]) if is_shared else blurs)
    for channel in np.flatnonzero(transmitted).tolist():
        if is_shared or (channel in each and each[channel].kind not in ("gaussian", "array")):
            warn(f"Channel {channel + 1} is transmitted light, and is copied, not deconvolved.")
            each[channel] = Blur(None)
    return each


def _warn_of_modality(optics: Acquisition) -> None:
    if (kind := optics.microscope) not in (None, "widefield"):
        warn(f"The file is {kind}, but the PSF is widefield: choose {kind} optics.")
    elif kind is None and optics != Acquisition() and not all(optics.transmitted or [False]):
        said = f"was taken by {optics.modality}" if optics.modality else "names no modality"
        warn(
            f"The file {said}, and gets a widefield PSF: if that is wrong, choose the kind of "
            "microscope, or give a measured PSF."
        )
