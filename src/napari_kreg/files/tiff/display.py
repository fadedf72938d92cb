"""From the numbers in a TIFF to what a viewer shows for them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from napari_kreg.files import colors
from napari_kreg.files.limits import UnreadableError
from napari_kreg.image.model import Axis, Image

# In these flavours the numbers are measurements, and a colour table only shows them.
_MEASURED = ("imagej", "ome", "mmstack", "stk", "fluoview", "nih", "sis")
_DECODED_AS_RGB = (COMPRESSION.JPEG, COMPRESSION.OJPEG, 33003, 33005, 33007, 34712, 34892)
_REFUSED = {"CFA": "a raw colour mosaic (CFA)", "SEPARATED": "separated inks other than CMYK"}


def as_shown(image: Image, page: tifffile.TiffPage, kind: str, path: Path) -> Image:
    if kind != "lsm":  # whose tags call any two channels RGB
        image = _colored(image, page, kind, path)
    return colors.upright(image, page.tags.valueof("Orientation", 1))


def require_pages_alike(stack: tifffile.TiffPageSeries, path: Path) -> None:
    """tifffile stacks pages whatever their palettes, and the first one's is applied to all."""

    def looks(page: tifffile.TiffPage) -> tuple[object, bytes]:
        return page.tags.valueof("Orientation", 1), np.asarray(page.colormap, "f").tobytes()

    first = stack.keyframe
    if stack.kind in (*_MEASURED, "lsm") or (first.colormap is None and looks(first)[0] == 1):
        return
    if any(page is not None and looks(page.aspage()) != looks(first) for page in stack):
        raise UnreadableError(
            f"The pages of {path.name} differ in their palette or orientation; save it as RGB."
        )


def _colored(image: Image, page: tifffile.TiffPage, kind: str, path: Path) -> Image:
    # tifffile takes a missing tag for white-is-zero, and viewers for the opposite.
    model = page.photometric if 262 in page.tags else PHOTOMETRIC.MINISBLACK
    grey = model in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MASK)
    if page.colormap is not None and (model == PHOTOMETRIC.PALETTE or (grey and kind == "imagej")):
        return _from_palette(image, _table(page.colormap), kind, path)
    if model == PHOTOMETRIC.MINISWHITE and kind == "imagej" and page.bitspersample >= 8:
        return replace(image, lut=colors.ramp("FFFFFF")[:, ::-1])
    if grey and page.bitspersample < 8:
        table = np.rint(np.linspace(0, 255, 2**page.bitspersample)).astype(np.uint8)
        table = table[::-1] if model == PHOTOMETRIC.MINISWHITE else table
        shown = colors.looked_up(image.data, table)
        # tifffile marks an array of booleans white-is-zero, though its True is meant as 1.
        script = {"booleans": True} if kind == "shaped" and page.bitspersample == 1 else {}
        return replace(
            image, data=shown, coded=image.data, stored=None, display=image.display | script
        )
    if model == PHOTOMETRIC.MINISWHITE:
        return _inverted(image, page, path)
    if model == PHOTOMETRIC.SEPARATED and _is_cmyk(image, page):
        return _from_cmyk(image)
    decoded = page.compression in _DECODED_AS_RGB and page.planarconfig == 1
    if grey or model in (PHOTOMETRIC.RGB, PHOTOMETRIC.LINEAR_RAW):
        premultiplied = image.alpha and EXTRASAMPLE.ASSOCALPHA in page.extrasamples
        return _without_premultiplication(image) if premultiplied else image
    if model == PHOTOMETRIC.YCBCR and decoded:
        return image
    name = getattr(model, "name", f"the model {model}")
    raise UnreadableError(
        f"{path.name} holds its colours as {_REFUSED.get(name, name)}; save it as grey or RGB."
    )


def _table(colormap: np.ndarray) -> np.ndarray:
    """In 8 bits where that loses nothing. Some programs store 8-bit entries unscaled."""
    if colormap.max() < 256:
        return colormap.astype(np.uint8)
    high, low = np.divmod(colormap, 256)
    return high.astype(np.uint8) if ((low == 0) | (low == high)).all() else colormap


def _from_palette(image: Image, table: np.ndarray, kind: str, path: Path) -> Image:
    coarse = table if table.dtype == np.uint8 else (table >> 8).astype(np.uint8)
    deep = image.data.dtype.itemsize > 1
    if colors.ramp_color(coarse) == "FFFFFF":
        return image
    if kind in _MEASURED and (deep or colors.is_gradient(coarse)):
        lut = coarse[:, np.linspace(0, coarse.shape[1] - 1, 256).astype(int)]
        color = colors.ramp_color(lut)
        own = (color,) if color and image.length("C") == 1 else None
        return replace(image, lut=lut, channel_colors=image.channel_colors or own)
    if "S" in image.names:
        raise UnreadableError(f"{path.name} has a palette and further samples; save it as RGB.")
    is_grey = (table == table[0]).all()
    return replace(
        image,
        data=colors.looked_up(image.data, table[0] if is_grey else table.T),
        axes=image.axes if is_grey else (*image.axes, Axis("S")),
        coded=image.data,
        stored=None,
        display=colors.without_ranges(image.display) | {"palette": True},
    )


def _inverted(image: Image, page: tifffile.TiffPage, path: Path) -> Image:
    data = image.data
    if data.dtype.kind not in "iu":
        raise UnreadableError(
            f"{path.name} is inverted (white is zero) but has no value for black; save it with "
            "black as zero."
        )
    shown = ~data if data.dtype.kind == "i" else data.dtype.type(2**page.bitspersample - 1) - data
    if image.alpha:
        shape = [-1 if name == "S" else 1 for name in image.names]
        opacity = np.arange(image.length("S")).reshape(shape) == image.length("S") - 1
        shown = np.where(opacity, data, shown)
    return replace(image, data=shown, coded=None if "S" in image.names else data, stored=None)


def _is_cmyk(image: Image, page: tifffile.TiffPage) -> bool:
    whole = image.data.dtype in (np.uint8, np.uint16) and page.samplesperpixel == 4
    return whole and "S" in image.names and page.tags.valueof("InkSet", 1) == 1


def _from_cmyk(image: Image) -> Image:
    axis, dtype = image.names.index("S"), image.data.dtype
    full = np.iinfo(dtype).max
    light = np.moveaxis(full - image.data.astype(np.float32), axis, 0)
    rgb = np.rint(light[:3] * light[3:] / full).astype(dtype)
    return replace(image, data=np.moveaxis(rgb, 0, axis), alpha=False, stored=None)


def _without_premultiplication(image: Image) -> Image:
    axis, dtype = image.names.index("S"), image.data.dtype
    full = np.iinfo(dtype).max if dtype.kind in "iu" else 1
    samples = np.moveaxis(image.data, axis, 0)
    plain = samples[:-1] / np.where(samples[-1:] == 0, full, samples[-1:]) * full
    plain = np.rint(plain).clip(0, full) if dtype.kind in "iu" else plain
    data = np.concatenate([plain.astype(dtype), samples[-1:]])
    return replace(image, data=np.moveaxis(data, 0, axis), stored=None)
