"""Pixel sizes and channels in TIFF's own tags, and in the private ones of instruments."""

import re
from dataclasses import replace

import numpy as np
import tifffile

from napari_kreg.files import colors, entries
from napari_kreg.image import units
from napari_kreg.image.acquisition import Plane, optics_from
from napari_kreg.image.model import Image, calibrated
from napari_kreg.runtime.warning import warn

_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}
_TESCAN_TAG = 50431
_GATAN_TAGS = {"X": (65009, 65003), "Y": (65010, 65004)}  # the size, and its unit


def read(image: Image, tif: tifffile.TiffFile, page: tifffile.TiffPage) -> Image:
    unit = _UNITS.get(page.tags.valueof("ResolutionUnit", 2))
    axes = [calibrated(name, pixel_size(page, name), unit) for name in "YX"]
    image = image.with_axes(entries.unless_print(axes, declared=False))
    readers = [
        (tif.is_lsm, _lsm),
        (tif.is_stk, _stk),
        (tif.is_fluoview, _fluoview),
        (tif.is_fei, _fei),
        (tif.is_sem, _zeiss_sem),
        (tif.is_sis, _olympus_sis),
        (tif.is_svs, _aperio),
        (_TESCAN_TAG in page.tags, _tescan),
        (all(tag in page.tags for tag in _GATAN_TAGS["X"]), _gatan),
        (tif.is_metaseries, _metaseries),
    ]
    for present, reader in readers:
        try:
            image = reader(image, tif) if present else image
        except (AttributeError, LookupError, TypeError, ValueError):
            warn("The instrument's own tags cannot be read.")
    return image


def pixel_size(page: tifffile.TiffPage, name: str) -> float | None:
    pixels, length = page.tags.valueof(f"{name}Resolution", (0, 0))
    return length / pixels if pixels else None


def _lsm(image: Image, tif: tifffile.TiffFile) -> Image:
    metadata = tif.lsm_metadata or {}
    image = entries.with_meters(image, **{name: metadata.get(f"VoxelSize{name}") for name in "ZYX"})
    image = entries.with_sizes(image, "s", T=metadata.get("TimeIntervall"))
    channels, count = metadata.get("ChannelColors") or {}, image.length("C")
    shown = (colors.as_hex(*rgba[:3]) for rgba in channels.get("Colors", ()))
    objective = str((metadata.get("ScanInformation") or {}).get("Objective", ""))
    aperture = re.search(r"x\s*/\s*(\d[.,]\d+)", objective)  # as in "Plan-Apochromat 63x/1.40 Oil"
    stamps = np.ravel(metadata.get("TimeStamps", ()))
    image = replace(
        entries.with_channels(image, channels.get("ColorNames", ()), shown),
        alpha=False,
        optics=optics_from(
            na=aperture and aperture[1].replace(",", "."),
            media=["water" if " W " in f"{objective} " else objective.partition("/")[2]],
            modalities=["LaserScanningConfocalMicroscopy"],
        ),
    )
    if not 1 < len(stamps) == image.length("T"):
        return image
    return image.with_planes(
        Plane(t, z, c, float(stamps[t] - stamps[0]))
        for t, z, c in np.ndindex(len(stamps), image.length("Z"), count)
    ).with_interval()


def _stk(image: Image, tif: tifffile.TiffFile) -> Image:
    metadata = tif.stk_metadata or {}
    image = entries.with_sizes(image, "um", Z=np.median(metadata.get("ZDistance", 0)))
    if not metadata.get("SpatialCalibration"):
        return image
    sizes = {name: metadata.get(f"{name}Calibration") for name in "YX"}
    return entries.with_sizes(image, metadata.get("CalibrationUnits"), **sizes)


def _fluoview(image: Image, tif: tifffile.TiffFile) -> Image:
    dimensions = (tif.fluoview_metadata or {})["Dimensions"]
    axes = (calibrated(name.upper(), step, unit) for name, _, _, step, unit in dimensions)
    return image.with_axes(axis for axis in axes if axis.name in ("X", "Y", "Z", "T"))


def _fei(image: Image, tif: tifffile.TiffFile) -> Image:
    metadata = tif.fei_metadata or {}
    scan = metadata.get("Scan") or metadata.get("EScan") or {}
    return entries.with_meters(image, X=scan.get("PixelWidth"), Y=scan.get("PixelHeight"))


def _zeiss_sem(image: Image, tif: tifffile.TiffFile) -> Image:
    metadata = tif.sem_metadata or {}
    # The older entry is for a picture 1024 pixels wide, whatever the width of this one.
    for key, scale in (("ap_image_pixel_size", 1), ("ap_pixel_size", 1024 / image.length("X"))):
        if key in metadata:
            _, size, unit = metadata[key]
            meters = size * scale * units.MICROMETERS[units.canonical(unit) or ""] / 1e6
            return entries.with_meters(image, X=meters, Y=meters)
    return image


def _olympus_sis(image: Image, tif: tifffile.TiffFile) -> Image:
    metadata = tif.sis_metadata or {}
    return entries.with_meters(image, X=metadata.get("pixelsizex"), Y=metadata.get("pixelsizey"))


def _aperio(image: Image, tif: tifffile.TiffFile) -> Image:
    found = re.search(r"\|MPP = ([\d.]+)", tif.pages.first.description)
    if not found or image.length("X") != tif.pages.first.imagewidth:  # a label or a thumbnail
        return image
    return entries.with_sizes(image, "um", Y=found[1], X=found[1])


def _tescan(image: Image, tif: tifffile.TiffFile) -> Image:
    value = tif.pages.first.tags.valueof(_TESCAN_TAG)
    text = value if isinstance(value, str) else bytes(value).decode("latin-1")
    return entries.with_meters(image, **dict(re.findall(r"PixelSize([XY])=([-+.\deE]+)", text)))


def _gatan(image: Image, tif: tifffile.TiffFile) -> Image:
    """DigitalMicrograph's. Other programs use the same private tags for other things."""
    tags = tif.pages.first.tags
    metadata = {name: [tags.valueof(tag) for tag in own] for name, own in _GATAN_TAGS.items()}
    return image.with_axes(
        calibrated(name, size, unit)
        for name, (size, unit) in metadata.items()
        if isinstance(size, float) and isinstance(unit, str)
    )


def _metaseries(image: Image, tif: tifffile.TiffFile) -> Image:
    metadata = (tif.metaseries_metadata or {}).get("PlaneInfo", {})
    if not metadata.get("spatial-calibration-state"):
        return image
    sizes = {name: metadata.get(f"spatial-calibration-{name.lower()}") for name in "YX"}
    return entries.with_sizes(image, metadata.get("spatial-calibration-units"), **sizes)
