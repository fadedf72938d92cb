"""Any other format, through BioIO, if the user has installed a plug-in for it."""

import contextlib
import functools
import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg.files import entries, limits, series, streams
from napari_kreg.image.model import Image

_ANY_FORMAT = "bioio-bioformats"
PLUG_INS = {
    **dict.fromkeys((".dv", ".r3d"), "bioio-dv"),
    ".sldy": "bioio-sldy",
    **dict.fromkeys((".bmp", ".gif", ".avi", ".mov", ".mp4"), "bioio-imageio"),
    **dict.fromkeys((".oib", ".oif", ".oir", ".vsi", ".ims", ".zvi", ".lei", ".nd"), _ANY_FORMAT),
    **dict.fromkeys((".ics", ".dm3", ".dm4", ".dcm", ".nii", ".obf", ".msr", ".sdt"), _ANY_FORMAT),
}
# Some plug-ins claim these too, but in a folder of images they are notes.
_DOCUMENTS = (".json", ".txt", ".csv", ".xml", ".log", ".pdf", ".htm", ".html", ".zip", ".db")


def suffix_of(path: Path) -> str:
    """The ending of the name, in lower case, if an installed plug-in reads such files."""
    name = path.name.lower()
    if not path.suffix or name.endswith(_DOCUMENTS):
        return ""
    return max((one for one in _installed_suffixes() if name.endswith(one)), key=len, default="")


def install_advice(paths: Iterable[Path]) -> str:
    """A sentence on how to read those of these files whose format is known; else empty."""
    suffixes = sorted({path.suffix.lower() for path in paths} & PLUG_INS.keys())
    packages = " ".join(sorted({PLUG_INS[suffix] for suffix in suffixes}))
    return packages and f"To read {', '.join(suffixes)}, run: pip install bioio {packages}"


def refusal(path: Path) -> limits.UnreadableError:
    advice = install_advice([path]) or (
        "Use TIFF, OME-Zarr, CZI, ND2, LIF, MRC, FITS, HDF5, PNG, JPEG or NPY, or install a BioIO "
        f"plug-in that reads it, as with: pip install bioio {_ANY_FORMAT}"
    )
    return limits.UnreadableError(f"{path.name} is not of a supported type. {advice}")


@functools.cache
def _installed_suffixes() -> frozenset[str]:
    suffixes: set[str] = set()
    for plug_in in entry_points(group="bioio.readers"):
        with contextlib.suppress(Exception):  # one that is broken must not stop the others
            suffixes.update(plug_in.load().ReaderMetadata.get_supported_extensions())
    return frozenset("." + suffix.lower().lstrip(".") for suffix in suffixes)


def read(path: Path, wanted: int | None) -> Image:
    from napari_kreg.files.ome import xml_reading  # slow to import

    reader, scene, array = known = _scene(path, wanted)
    parsed = streams.Parsed(_scene, path, scene, known=known)

    def decoded(window: streams.Window) -> Any:
        with parsed.borrowed() as (_, _, labelled):
            return labelled.data[window].compute(scheduler="synchronous")

    pixels = streams.DecodedArray(array.shape, array.dtype, decoded, array.data.chunksize)
    names = series.with_spare_as_time([str(dim) for dim in array.dims], {"M": "tiles"})
    sizes, interval = reader.physical_pixel_sizes, reader.time_interval
    seconds = interval.total_seconds() if isinstance(interval, timedelta) else interval
    channels = tuple(map(str, np.ravel(array.coords.get("C", ()))))
    is_named = not all(re.fullmatch(r"(Channel:.*)?\d+|0/0", name) for name in channels)
    image = streams.image_of(pixels, path, names, alpha=array.sizes.get("S") == 4)
    image = entries.with_sizes(image, "um", **{n: f"{getattr(sizes, n) or 0:.7g}" for n in "ZYX"})
    image = entries.with_sizes(image, "s", T=seconds if "T" in array.dims else None)
    image = replace(image, channel_names=channels if is_named else None)
    with contextlib.suppress(Exception):  # few plug-ins have OME metadata, and each fails its way
        told = xml_reading.read(image, reader.ome_metadata.to_xml(), scene)
        # BioIO's own sizes have no unit, and some plug-ins give them in the file's.
        image = image.with_axes(axis for axis in told.axes if axis.name in "ZYX")
        image = replace(image, optics=told.optics, channel_colors=told.channel_colors)
    return image


def _scene(path: Path, wanted: int | None) -> tuple[Any, int, Any]:
    """The plug-in's reader, the number of the scene, and its pixels as a lazy xarray."""
    try:
        import bioio
    except ImportError:
        raise refusal(path) from None
    # A BioImage would keep only the first plane along any axis that is not one of TCZYXS.
    try:
        reader = bioio.BioImage(path).reader
    except ImportError as error:
        raise limits.UnreadableError(
            f"{path.name} needs BioIO, but one of its plug-ins is not fully installed ({error})."
        ) from error
    scene = series.choose(path, wanted, len(reader.scenes), reader.scenes)
    reader.set_scene(scene)
    array = reader.xarray_dask_data
    if array.sizes.get("M", 1) > 1:
        with contextlib.suppress(NotImplementedError):
            array = reader.mosaic_xarray_dask_data
    single = [dim for dim, n in array.sizes.items() if n == 1 and dim not in ("Y", "X")]
    return reader, scene, array.squeeze(single)
