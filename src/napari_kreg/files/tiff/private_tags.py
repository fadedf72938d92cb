"""Pixel sizes and channels in the private tags of microscopes and scanners."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace

import numpy as np
import tifffile

from napari_kreg.files import colors
from napari_kreg.image import units
from napari_kreg.image.acquisition import Plane, optics_from, positive
from napari_kreg.image.model import Image, calibrated

_TESCAN_TAG = 50431
_GATAN_TAGS = {"X": (65009, 65003), "Y": (65010, 65004)}  # the size, and its unit


def read(image: Image, tif: tifffile.TiffFile, page: tifffile.TiffPage) -> Image:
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
            warnings.warn("The instrument's own tags cannot be read.", stacklevel=2)
    return image


def _in_meters(image: Image, **sizes: object) -> Image:
    axes = [calibrated(name, positive(size, 1e6), "um") for name, size in sizes.items()]
    return image.with_axes([axis for axis in axes if axis.size])


def _lsm(image: Image, tif: tifffile.TiffFile) -> Image:
    entries = tif.lsm_metadata or {}
    image = _in_meters(image, **{name: entries.get(f"VoxelSize{name}") for name in "ZYX"})
    image = image.with_axes([calibrated("T", entries.get("TimeIntervall"), "s")])
    channels, count = entries.get("ChannelColors") or {}, image.length("C")
    names = tuple(channels.get("ColorNames", ()))
    shown = (colors.as_hex(*rgba[:3]) for rgba in channels.get("Colors", ()))
    objective = str((entries.get("ScanInformation") or {}).get("Objective", ""))
    aperture = re.search(r"x\s*/\s*(\d[.,]\d+)", objective)  # as in "Plan-Apochromat 63x/1.40 Oil"
    stamps = np.ravel(entries.get("TimeStamps", ()))
    image = replace(
        image,
        alpha=False,
        channel_names=names if len(names) == count else None,
        channel_colors=colors.of_channels(shown, count),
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
    entries = tif.stk_metadata or {}
    axes = [calibrated("Z", np.median(entries.get("ZDistance", 0)), "um")]
    if entries.get("SpatialCalibration"):
        unit = entries.get("CalibrationUnits")
        axes += [calibrated(name, entries.get(f"{name}Calibration"), unit) for name in "YX"]
    return image.with_axes(axes)


def _fluoview(image: Image, tif: tifffile.TiffFile) -> Image:
    dimensions = (tif.fluoview_metadata or {})["Dimensions"]
    return image.with_axes(
        [
            calibrated(name.upper(), step, unit)
            for name, _, _, step, unit in dimensions
            if name.upper() in ("X", "Y", "Z", "T")
        ]
    )


def _fei(image: Image, tif: tifffile.TiffFile) -> Image:
    entries = tif.fei_metadata or {}
    scan = entries.get("Scan") or entries.get("EScan") or {}
    return _in_meters(image, X=scan.get("PixelWidth"), Y=scan.get("PixelHeight"))


def _zeiss_sem(image: Image, tif: tifffile.TiffFile) -> Image:
    entries = tif.sem_metadata or {}
    # The older entry is for a picture 1024 pixels wide, whatever the width of this one.
    for key, scale in (("ap_image_pixel_size", 1), ("ap_pixel_size", 1024 / image.length("X"))):
        if key in entries:
            _, size, unit = entries[key]
            meters = size * scale * units.MICROMETERS[units.canonical(unit) or ""] / 1e6
            return _in_meters(image, X=meters, Y=meters)
    return image


def _olympus_sis(image: Image, tif: tifffile.TiffFile) -> Image:
    entries = tif.sis_metadata or {}
    return _in_meters(image, X=entries.get("pixelsizex"), Y=entries.get("pixelsizey"))


def _aperio(image: Image, tif: tifffile.TiffFile) -> Image:
    found = re.search(r"\|MPP = ([\d.]+)", tif.pages.first.description)
    if not found or image.length("X") != tif.pages.first.imagewidth:  # a label or a thumbnail
        return image
    return image.with_axes([calibrated(name, found[1], "um") for name in "YX"])


def _tescan(image: Image, tif: tifffile.TiffFile) -> Image:
    value = tif.pages.first.tags.valueof(_TESCAN_TAG)
    text = value if isinstance(value, str) else bytes(value).decode("latin-1")
    return _in_meters(image, **dict(re.findall(r"PixelSize([XY])=([-+.\deE]+)", text)))


def _gatan(image: Image, tif: tifffile.TiffFile) -> Image:
    """DigitalMicrograph's. Other programs use the same private tags for other things."""
    tags = tif.pages.first.tags
    entries = {name: [tags.valueof(tag) for tag in own] for name, own in _GATAN_TAGS.items()}
    return image.with_axes(
        calibrated(name, size, unit)
        for name, (size, unit) in entries.items()
        if isinstance(size, float) and isinstance(unit, str)
    )


def _metaseries(image: Image, tif: tifffile.TiffFile) -> Image:
    entries = (tif.metaseries_metadata or {}).get("PlaneInfo", {})
    if not entries.get("spatial-calibration-state"):
        return image
    unit = entries.get("spatial-calibration-units")
    sizes = {name: entries.get(f"spatial-calibration-{name.lower()}") for name in "YX"}
    return image.with_axes(calibrated(name, size, unit) for name, size in sizes.items())
