"""PNG, and JPEG for reading only: writing it would put damage back into a restored image.

Pillow's classes are used directly, so that the limit on the number of pixels is ours. A PNG's
pixels go through imagecodecs, because Pillow cuts 16-bit colour down to 8 bits.
"""

import io
import json
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import ExifTags, JpegImagePlugin, PngImagePlugin

from napari_kreg.files import colors, limits, streams
from napari_kreg.image import units
from napari_kreg.image.model import RECORD_KEY, Axis, Image, calibrated
from napari_kreg.runtime import advice

_END_OF_HEADER = 33


def read(path: Path, series: int | None) -> Image:
    is_png = path.name.lower().endswith(".png")
    opener = PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile
    with opener(path) as picture:
        shape = (picture.height, picture.width, len(picture.getbands()))
        limits.require_sane(path, shape, 1, shape)
        if is_png:
            return _read_png(picture, path)
        orientation = picture.getexif().get(ExifTags.Base.Orientation)
        data = np.array(picture if picture.mode in ("L", "RGB") else picture.convert("RGB"))
    return colors.upright(Image(data, tuple(map(Axis, "YXS"[: data.ndim]))), orientation)


def _read_png(unverified: Any, path: Path) -> Image:
    info = dict(unverified.info)
    if unverified.is_animated:
        raise limits.UnreadableError(f"{path.name} is animated; save its frames as a TIFF.")
    unverified.verify()  # after which Pillow needs the file opened again
    content = path.read_bytes()
    data = imagecodecs.png_decode(content)
    with PngImagePlugin.PngImageFile(path) as picture:
        coded = np.asarray(picture) if picture.mode == "P" else None
        has_exif = b"eXIf" in content
        orientation = picture.getexif().get(ExifTags.Base.Orientation) if has_exif else None
    dots_per_inch = info.get("dpi", (0, 0))
    axes = [
        calibrated(name, 1 / dots if dots else None, "inch")
        for name, dots in zip("YX", reversed(dots_per_inch), strict=True)
    ]
    image = Image(data, (*axes, Axis("S"))[: data.ndim], alpha=data.shape[2:] in ((2,), (4,)))
    image = replace(image, coded=coded, display={"palette": coded is not None})
    image = image.described(json.loads(info.get(RECORD_KEY, "null")))
    return colors.upright(image, orientation)


def prepare(image: Image, path: Path) -> Image:
    image = image.squeezed()
    channels = [name for name in image.names if name not in "YX"]
    if channels not in ([], ["C"], ["S"]) or any(image.length(name) > 4 for name in channels):
        raise ValueError(
            f"A PNG holds one grey or colour plane, but the image is {image.names} "
            f"{image.data.shape}; write a .tif instead."
        )
    if channels == ["C"] and image.length("C") != 3:
        raise ValueError("A PNG would show the last channel as opacity; write a .tif instead.")
    if image.data.dtype not in (bool, np.uint8, np.uint16):
        raise ValueError(
            f"A PNG cannot hold {image.data.dtype} values; write a .tif, or round them to "
            f"uint8 or uint16 {advice.of('dtype')}."
        )
    if image.data.dtype == bool:
        image = replace(image, data=image.data.astype(np.uint8))
    if image.lut is not None and image.data.dtype == np.uint8 and not channels:
        painted = colors.looked_up(image.data, image.lut.T)
        image = replace(image.without_channels(), data=painted, lut=None)
        image = replace(image, axes=(*image.axes, Axis("S")))
    return image.in_order("YXCS")


def write(image: Image, path: Path, report: streams.Report | None) -> None:
    pixels = np.empty(image.data.shape, image.data.dtype)
    streams.store(image.data, pixels, report)
    encoded = bytes(imagecodecs.png_encode(pixels))
    extra = io.BytesIO()
    text = f"{RECORD_KEY}\0{json.dumps(image.description())}"
    PngImagePlugin.putchunk(extra, b"tEXt", text.encode("ascii"))
    sizes = [_micrometers(image.axis(name)) for name in "XY"]
    per_meter = [round(1e6 / size) for size in sizes if size]
    if len(per_meter) == 2 and all(0 < n < 2**31 for n in per_meter):
        PngImagePlugin.putchunk(extra, b"pHYs", struct.pack(">IIB", *per_meter, 1))
    path.write_bytes(encoded[:_END_OF_HEADER] + extra.getvalue() + encoded[_END_OF_HEADER:])


def _micrometers(axis: Axis) -> float | None:
    return axis.size * units.INCH if axis.size and axis.unit == "inch" else axis.micrometers
