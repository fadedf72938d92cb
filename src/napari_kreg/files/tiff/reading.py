"""Read TIFF in all the flavours that tifffile knows."""

import contextlib
import glob
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_kreg.files import entries, limits, streams
from napari_kreg.files.ome import xml_reading
from napari_kreg.files.series import choose
from napari_kreg.files.tiff import display, imagej, micromanager, tags
from napari_kreg.image.model import RECORD_KEY, Axis, Image, guessed_axes

# The complaints that cost pixels, axes or pixel sizes. A broken vendor tag is common and harmless.
_DAMAGE = re.compile(
    "corrupted (file|tag list of page)|data are zeroed|series is missing|failed to reshape"
    "|invalid (page offset|offset to)|missing (data|ByteCounts|required)"
    "|TiffTag (258|270|273|279|282|283|324|325|339|5083[89]) .*invalid value offset"
)


def read(path: Path, series: int | None) -> Image:
    return read_levels(path, series, most=1)[0]


def read_levels(path: Path, series: int | None, most: int | None = None) -> list[Image]:
    with _complaints_as_errors() as complaints, contextlib.ExitStack() as files:
        tif = files.enter_context(tifffile.TiffFile(path))
        xml = _linked_ome_text(tif, path)[0]
        options: dict[str, Any] = {}
        if xml != tif.ome_metadata and xml and not tif.is_mmstack:
            options = {"omexml": xml}
            tif = files.enter_context(tifffile.TiffFile(path, **options))
        if tif.is_shaped and len(tif.series) > 1 and series is None and _are_planes(tif.series):
            options = {"is_shaped": False}
            tif = files.enter_context(tifffile.TiffFile(path, **options))
        if tif.series and tif.series[0].kind == "mmstack":
            image, position = micromanager.read(tif, path, series)
            complaints.clear()  # of the planes that were never taken
            with contextlib.suppress(IndexError):  # a set that was stopped lists fewer positions
                image = xml_reading.read(image, xml, position) if xml else image
            return [image]
        index = _series_index(tif, path, series)
        stack, levels = tif.series[index], []
        display.require_pages_alike(stack, path)
        for number, level in enumerate(stack.levels[:most]):
            page = level.keyframe
            image = streams.image_of(
                _pixels(tif, index, number, path, options),
                path,
                _axes(tif, stack),
                alpha=any(page.extrasamples) and page.samplesperpixel in (2, 4),
                compressed=page.compression != tifffile.COMPRESSION.NONE,
            )
            if stack.kind == "ome" and xml:
                image = image if number else xml_reading.read(image, xml, index)
            elif stack.kind == "imagej":
                image = imagej.read(image, tif.imagej_metadata or {}, page)
            else:
                image = tags.read(image, tif, page)
                image = image.described((tif.shaped_metadata or [{}])[0].get(RECORD_KEY))
            levels.append(display.as_shown(image, page, stack.kind, path))
        return levels


def linked_files(path: Path) -> Iterator[Path]:
    """The files of this one's set. Micro-Manager's are held together by their names."""
    for own in {path, path.resolve()}:  # a link's set may lie beside its target
        for mark in ("_MMStack", "NDTiffStack"):
            if mark in own.name:
                yield from own.parent.glob(f"{glob.escape(own.name.partition(mark)[0])}{mark}*")
                yield own.parent / "NDTiff.index"
        with _complaints_as_errors(), tifffile.TiffFile(own) as tif:
            text, holder = _linked_ome_text(tif, own)
        if text is not None:
            links = ElementTree.fromstring(text).iterfind(".//{*}UUID[@FileName]")
            yield holder
            yield from (own.parent / name for name in {link.attrib["FileName"] for link in links})


def _linked_ome_text(tif: tifffile.TiffFile, path: Path) -> tuple[str | None, Path]:
    """The OME-XML of a file's set, and the file that holds it."""
    text, holder = tif.ome_metadata, path
    try:
        link = ElementTree.fromstring(xml_reading.cleaned(text or "")).find("{*}BinaryOnly")
    except ElementTree.ParseError:
        return None, path
    if link is not None:
        holder = path.resolve().parent / link.attrib["MetadataFile"]
        if not holder.is_file():
            return None, holder
        is_text = holder.name.lower().endswith((".ome", ".xml"))
        text = holder.read_text("utf-8") if is_text else str(tifffile.tiffcomment(holder))
    return xml_reading.cleaned(text or ""), holder


def _series_index(tif: tifffile.TiffFile, path: Path, series: int | None) -> int:
    if not tif.series:
        raise ValueError("it holds no image")
    images = [i for i, stack in enumerate(tif.series) if not stack.keyframe.is_reduced] or [0]
    if series is None and len(images) == 1:
        return images[0]
    return choose(path, series, len(tif.series))


def _are_planes(series: list[tifffile.TiffPageSeries]) -> bool:
    """Whether these are one stack that a script appended plane by plane."""
    kinds = {(stack.shape, stack.dtype) for stack in series}
    return len(kinds) == 1 and all(len(stack) == 1 for stack in series)


def _pixels(
    tif: tifffile.TiffFile, index: int, level: int, path: Path, options: dict[str, Any]
) -> Any:
    """Of one level of the series at `index`. `tif` was opened with the `options`."""
    stack = tif.series[index].levels[level]
    page = stack.keyframe
    piece = None if page.is_contiguous else page.chunks
    limits.require_sane(path, stack.shape, stack.dtype.itemsize, piece)
    if stack.dataoffset is not None:
        ends = [stack.dataoffset + stack.nbytes]
    else:
        pages = (p for p in stack if p is not None and p.parent is tif)
        ends = [max(np.add(p.dataoffsets, p.databytecounts).tolist()) for p in pages]
    limits.require_bytes(max(ends, default=0), tif.filehandle.size)
    if stack.nbytes <= streams.LAZY_ABOVE_BYTES:
        return stack.asarray()
    if stack.dataoffset is not None and page.is_final and not stack.is_multifile:
        dtype = stack.dtype.newbyteorder(tif.byteorder)
        return streams.RawArray(path, stack.shape, dtype, stack.dataoffset)
    from napari_kreg.files.tiff.store import as_array  # Zarr is slow to import

    parsed = streams.Parsed(_parsed, path, *options.items(), known=tif)

    def decoded(window: streams.Window) -> Any:
        with parsed.borrowed() as file, file:
            file.filehandle.open()
            with file.series[index].aszarr(level=level) as store:
                return as_array(store)[window]

    array = as_array(tif.series[index].aszarr(level=level))
    return streams.DecodedArray(array.shape, array.dtype, decoded, array.chunks)


def _parsed(path: Path, *options: tuple[str, Any]) -> tifffile.TiffFile:
    with _complaints_as_errors(), tifffile.TiffFile(path, **dict(options)) as tif:
        _series_index(tif, path, 0)  # which walks the pages
        return tif


def _axes(tif: tifffile.TiffFile, stack: tifffile.TiffPageSeries) -> tuple[Axis, ...]:
    names = stack.axes
    bare_array = stack.kind == "shaped" and "axes" not in (tif.shaped_metadata or [{}])[0]
    # Of a bare array, tifffile stores three or four planes as RGB, and names one-pixel axes.
    in_color = stack.keyframe.photometric == tifffile.PHOTOMETRIC.SEPARATED
    if bare_array and not in_color and (not names.endswith("YXS") or stack.shape[-1] == 1):
        return guessed_axes(stack.shape)
    return tuple(map(Axis, entries.letters(names)))


@contextlib.contextmanager
def _complaints_as_errors() -> Iterator[list[str]]:
    """tifffile only logs that a file is cut short, and then returns fewer or blank planes."""
    complaints: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and _DAMAGE.search(record.getMessage()):
            complaints.append(re.sub(r"<tifffile\.[^>]*> ?", "", record.getMessage()))
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield complaints
    finally:
        logger.removeFilter(keep)
    if complaints:
        raise ValueError(complaints[0])
