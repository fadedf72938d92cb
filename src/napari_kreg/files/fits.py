"""FITS, through Astropy. Rows stay in the order in which they are stored."""

import json
import re
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from napari_kreg.files import atomic, streams
from napari_kreg.files.series import choose
from napari_kreg.image import units
from napari_kreg.image.model import Image, calibrated, guessed_axes
from napari_kreg.runtime.warning import warn

_KEY = "KREG"
_BLOCK = 2880
_STORAGE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", _KEY)


def read(path: Path, series: int | None) -> Image:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(path, memmap=False, do_not_scale_image_data=True) as file:
            images = [i for i, unit in enumerate(file) if unit.is_image and len(unit.shape) > 1]
            index = images[choose(path, series, len(images), [file[i].name for i in images])]
            header, shape = file[index].header.copy(), tuple(file[index].shape)
    dtype = _dtype(header)
    axes = []
    for number, axis in zip(range(len(shape), 0, -1), guessed_axes(shape), strict=True):
        unit = units.canonical(header.get(f"CUNIT{number}"))
        is_length = unit in units.MICROMETERS and axis.name in "YX"
        axes.append(calibrated(axis.name, header.get(f"CDELT{number}") if is_length else 0, unit))
    pixels = streams.DecodedArray(shape, dtype, partial(_section, path, index, dtype))
    image = streams.image_of(pixels, path, axes, flavor="fits", display={"header": header})
    return image.described(json.loads(header.get(_KEY, "null")))


def _section(path: Path, unit: int, dtype: np.dtype, window: streams.Window) -> np.ndarray:
    """The values of one image, scaled as its header says, and NaN where they are blank."""
    with fits.open(path, memmap=False, do_not_scale_image_data=True) as file:
        header, stored = file[unit].header, np.asarray(file[unit].section[window])
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    if dtype.kind != "f":  # the offset only changes the sign, which wraps around
        return stored.astype(dtype) + dtype.type(int(zero))
    values = (stored.astype(float) * scale + zero).astype(dtype)
    if stored.dtype.kind != "f" and "BLANK" in header:
        values[stored == header["BLANK"]] = np.nan
    return values


def _dtype(header: fits.Header) -> np.dtype:
    bits, scale, zero = header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0)
    if bits < 0:
        return np.dtype(f"f{-bits // 8}")
    stored = np.dtype("u1" if bits == 8 else f"i{bits // 8}")
    other = np.dtype("i1" if bits == 8 else f"u{bits // 8}")
    if scale == 1 and "BLANK" not in header and zero in (0, _offset(other)):
        return other if zero else stored
    return np.dtype(np.float32 if bits <= 16 else np.float64)


def _offset(dtype: np.dtype) -> int:
    """FITS has unsigned bytes and signed wider integers. The others are stored less this."""
    if dtype == np.int8:
        return -128
    return 2 ** (8 * dtype.itemsize - 1) if dtype.kind == "u" and dtype.itemsize > 1 else 0


def prepare(image: Image, path: Path) -> Image:
    if image.names.endswith(("YXS", "YXC")):  # viewers take the last two axes for the picture
        data, axes = np.moveaxis(image.data, -1, -3), image.axes
        image = replace(image, data=data, axes=(*axes[:-3], axes[-1], *axes[-3:-1]))
    wider: Any = {"bool": np.uint8, "float16": np.float32}.get(image.data.dtype.name)
    return replace(image, data=image.data.astype(wider)) if wider else image


def write(image: Image, path: Path, report: streams.Report | None) -> None:
    data, zero = image.data, _offset(image.data.dtype)
    if zero:
        stored = "u1" if zero < 0 else f"i{data.dtype.itemsize}"
        data = (data ^ data.dtype.type(zero)).astype(stored)
    header = fits.PrimaryHDU(np.broadcast_to(np.zeros((), data.dtype), data.shape)).header
    if zero:
        header["BSCALE"], header["BZERO"] = 1, zero
    if image.flavor == "fits" and "header" in image.display:
        header.extend(_inherited(image.display["header"], image))
    for number, axis in enumerate(reversed(image.axes), 1):
        if axis.micrometers and f"CDELT{number}" not in header:
            header[f"CDELT{number}"], header[f"CUNIT{number}"] = axis.micrometers, "um"
    text = json.dumps(image.description(), separators=(",", ":"))
    # These would be lost or misread where a long value is cut into cards.
    header[_KEY] = re.sub("[ '&/\x7f]", lambda found: f"\\u{ord(found[0]):04x}", text)
    atomic.require_space(path, data.nbytes)
    start = header.tostring().encode("ascii", "replace")
    with path.open("wb") as file:
        file.write(start)
        file.truncate(len(start) + -(-data.nbytes // _BLOCK) * _BLOCK)
    raw = streams.RawArray(path, data.shape, data.dtype.newbyteorder(">"), len(start))
    streams.store(data, raw, report)


def _inherited(earlier: fits.Header, image: Image) -> fits.Header:
    """The input's cards, with its world coordinates moved to the output's pixels."""
    header = earlier.copy(strip=True)
    for key in _STORAGE:
        header.remove(key, ignore_missing=True, remove_all=True)
    factors = {
        number: n / earlier.get(f"NAXIS{number}", n)
        for number, n in enumerate(reversed(image.data.shape), 1)
    }
    if set(factors.values()) == {1}:
        return header
    has_matrix = any(re.fullmatch(r"PC\d+_\d+", key) for key in header)
    if has_matrix:
        for number in factors:
            header.setdefault(f"PC{number}_{number}", 1.0)
    for key in list(header):
        found = re.fullmatch(r"(CRPIX|CDELT|CD\d+_|PC\d+_)(\d+)", key)
        if not found or (found[1] == "CDELT" and has_matrix):
            continue
        factor = factors.get(int(found[2]), 1)
        if found[1] == "CRPIX":
            edge = 0.5 if image.display.get("align") != "corner" else 1
            header[key] = (header[key] - edge) * factor + edge
        else:
            header[key] /= factor
    if "A_ORDER" in header:
        warn("The FITS distortion terms (SIP) are for the input's pixels.")
    return header
