"""Write TIFF in its plain, ImageJ and OME flavours, through tifffile."""

import math
import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_kreg.files import atomic, streams
from napari_kreg.files.colors import RGB
from napari_kreg.files.tiff import imagej
from napari_kreg.image.acquisition import Acquisition, Plane
from napari_kreg.image.model import RECORD_KEY, UNKNOWN, Axis, Image, is_hyperstack
from napari_kreg.runtime import advice
from napari_kreg.runtime.version import package_version

_CLASSIC_TIFF_BYTES = 2**32 - 2**27
_STRIP_BYTES = 2**18


def prepare(image: Image, path: Path) -> Image:
    """Choose the flavour: the input's where it can hold the result, else OME, else plain."""
    if image.data.dtype == bool:  # few programs open stacks of 1-bit pixels
        image = replace(image, data=image.data.astype(np.uint8))
    dtype = image.data.dtype
    named_ome = ".ome." in path.name.lower()
    flavored = image.flavor in ("imagej", "ome")
    if "S" in image.names and dtype.kind == "f" and (flavored or named_ome):
        image = _samples_as_channels(image)
    if not named_ome and (image.flavor == "imagej" or (image.lut is not None and not flavored)):
        fits = dtype == np.uint8 or (
            dtype in (np.uint16, np.int16, np.float32) and "S" not in image.names
        )
        # Beyond 4 GB, ImageJ finds the planes by their size.
        reachable = image.data.nbytes < _CLASSIC_TIFF_BYTES or not image.compressed
        known = is_hyperstack("".join(sorted(image.names, key="TZCYXS".find)))
        in_order = is_hyperstack(image.names)
        if fits and reachable and (in_order or (known and image.flavor == "imagej")):
            return replace(image if in_order else image.in_order("TZCYXS"), flavor="imagej")
    names = image.names
    ome_types = (dtype.kind in "iu" and dtype.itemsize <= 4) or dtype in (np.float32, np.float64)
    ome_order = re.fullmatch("[TCZ]*(YXS?|SYX)", names) and len(set(names)) == len(names)
    described = image.channel_names or image.channel_colors or image.optics != Acquisition()
    informed = flavored or described or image.planes or image.axis("Z").size
    if named_ome or (informed and ome_types and ome_order):
        if not ome_types:
            raise ValueError(
                f"OME-TIFF cannot hold {dtype} values; choose a type {advice.of('dtype')}."
            )
        display = image.display if image.flavor == "ome" else {}
        if image.flavor.startswith("ome-zarr") and not image.planes:
            image = image.with_planes(_planes_at_origin(image))
        image = image if ome_order else image.in_order("TCZYXS")
        return replace(image, flavor="ome", display=display)
    return replace(image, flavor="")


def _samples_as_channels(image: Image) -> Image:
    """ImageJ opens no RGB of floats, but shows a red, a green and a blue channel alike."""
    names = image.squeezed().names
    if names.count(UNKNOWN) == 1 and "Z" not in names:  # ImageJ calls any pages slices
        image = image.squeezed()
        axes = tuple(Axis("Z") if axis.name == UNKNOWN else axis for axis in image.axes)
        image = replace(image, axes=axes)
    elif UNKNOWN in names:
        return image
    image = image.in_order("TZCSYX")
    samples, count = image.length("S"), image.length("C")
    axes = tuple(Axis("C") if a.name == "S" else a for a in image.axes if a.name != "C")
    shape = [count * samples if a.name == "C" else image.length(a.name) for a in axes]
    shown = (*RGB, "000000")[:samples] if samples in (3, 4) else ("FFFFFF",) * samples
    return replace(
        image.without_channels(),
        data=image.data.reshape(shape),
        axes=axes,
        channel_colors=shown * count,
        planes=tuple(
            replace(plane, c=plane.c * samples + s)
            for plane in image.planes
            for s in range(samples)
        ),
        display={k: v for k, v in image.display.items() if k not in ("mode", "LUTs", "Ranges")},
    )


def _planes_at_origin(image: Image) -> list[Plane]:
    """OME-Zarr's translation, as the stage positions by which OME-TIFF places an image."""
    x, y, z = (Axis(n, image.axis(n).origin, image.axis(n).unit).micrometers for n in "XYZ")
    if not (x or y or z):
        return []
    step = image.axis("Z").micrometers or 0
    return [
        Plane(t, k, c, position=(x, y, None if z is None else z + k * step))
        for t, k, c in np.ndindex(*map(image.length, "TZC"))
    ]


def write(image: Image, path: Path, report: streams.Report | None) -> None:
    data = image.data
    large = data.nbytes >= _CLASSIC_TIFF_BYTES
    keywords = _sample_layout(image) | _flavor_keywords(image)
    keywords |= {
        "shape": data.shape,
        "dtype": data.dtype,
        "truncate" if image.flavor == "imagej" else "bigtiff": large,
        "ome": False,
        "software": f"napari-kreg {package_version()}",
        "compression": "zlib" if image.compressed else None,
    }
    if not image.is_lazy:
        tifffile.imwrite(path, data, **keywords)
    elif not image.compressed:
        atomic.require_space(path, data.nbytes)
        offset, _ = tifffile.imwrite(path, returnoffset=True, **keywords)  # type: ignore[misc]
        streams.store(data, streams.RawArray(path, data.shape, data.dtype, offset), report)
    else:
        _write_compressed_stream(image, path, keywords, report)


def _flavor_keywords(image: Image) -> dict[str, Any]:
    if image.flavor == "imagej":
        return imagej.keywords(image)
    x, y = image.axis("X"), image.axis("Y")
    found: dict[str, Any] = {}
    if x.micrometers and y.micrometers and min(x.micrometers, y.micrometers) > 1e-5:
        per_centimeter = (1e4 / x.micrometers, 1e4 / y.micrometers)
        found = {"resolution": per_centimeter, "resolutionunit": "CENTIMETER"}
    if image.flavor == "ome":  # whose resolution is for programs that read no OME-XML
        from napari_kreg.files.ome import xml_writing  # slow to import

        return found | {"description": xml_writing.document(image).encode(), "metadata": None}
    if x.size and y.size and x.micrometers is None:
        unit = "INCH" if x.unit == "inch" else "NONE"
        found = {"resolution": (1 / x.size, 1 / y.size), "resolutionunit": unit}
    return found | {"metadata": {"axes": image.names, RECORD_KEY: image.description()}}


def _write_compressed_stream(
    image: Image, path: Path, keywords: dict[str, Any], report: streams.Report | None
) -> None:
    """Compressed pieces must be written in order, so the result waits in a raw file first.

    They are strips, because ImageJ opens no tiles.
    """
    data = image.data
    atomic.require_space(path, 2 * data.nbytes)
    lead = data.ndim - (3 if keywords.get("planarconfig") == "contig" else 2)
    height, row_bytes = data.shape[lead], math.prod(data.shape[lead + 1 :]) * data.dtype.itemsize
    rows = min(height, max(1, _STRIP_BYTES // row_bytes))
    raw = streams.RawArray(path.with_suffix(".raw"), data.shape, data.dtype)
    with raw.path.open("wb") as file:
        file.truncate(data.nbytes)
    streams.store(data, raw, report)
    strips = (
        zlib.compress(raw[(*plane, slice(y, y + rows))].tobytes())
        for plane in np.ndindex(data.shape[:lead])
        for y in range(0, height, rows)
    )
    tifffile.imwrite(path, strips, rowsperstrip=rows, **keywords)
    raw.path.unlink()


def _sample_layout(image: Image) -> dict[str, Any]:
    """Say outright what is colour; tifffile would take any axis of 3 or 4 for it."""
    last, planar = image.names.endswith(("YXS", "YXC")), image.names.endswith("SYX")
    samples = image.data.shape[-1] if last else image.length("S") if planar else 1
    if samples == 1:
        return {"photometric": "minisblack"}
    colors = 3 if "S" in image.names and samples in (3, 4) else 1
    extra = ["unspecified"] * (samples - colors)
    return {
        "photometric": "rgb" if colors == 3 else "minisblack",
        "planarconfig": "contig" if last else "separate",
        "extrasamples": ["unassalpha"] if image.alpha and len(extra) == 1 else extra or None,
    }
