"""napari's File > Open: one calibrated layer for each channel."""

import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils.colormaps import Colormap

from napari_kreg import files
from napari_kreg.plugin.layers.acquisition import acquisition, calibration
from napari_kreg.plugin.layers.display import METADATA_KEY
from napari_kreg.runtime import advice

LayerData = tuple[Any, dict[str, Any], str]

_COLORMAPS = {
    "00FF00": "green",
    "FF00FF": "magenta",
    "00FFFF": "cyan",
    "FFFF00": "yellow",
    "FF0000": "red",
    "0000FF": "blue",
    "FFFFFF": "gray",
}
_DIM = 64
_MOST_SERIES = 12
_MOST_LAYERS = 8  # more channels are a spectrum, which is better browsed with a slider


def get_reader(path: str | Sequence[str]) -> Callable[[Any], list[LayerData]] | None:
    """None for a list of files, which napari's own reader stacks."""
    is_one = isinstance(path, str | os.PathLike)
    named = Path(str(path))
    # For a format that lacks its BioIO plug-in, the refusal says what to install.
    is_known = is_one and (files.is_image(named) or files.install_advice([named]))
    return read_layers if is_known else None


@advice.door("panel")
def read_layers(path: str | Path) -> list[LayerData]:
    """Of several series in a file, the first is on top and the others are hidden.

    One that cannot be read is left out, with a warning.
    """
    path = Path(path)
    stem = files.split_name(path)[0]
    try:
        return _layers(path, None, stem)
    except ValueError as error:
        if (several := re.search(r"holds (\d+) image series", str(error))) is None:
            raise
    if (count := int(several[1])) > _MOST_SERIES:
        warnings.warn(
            f"{path.name} holds {count} series, and only the first {_MOST_SERIES} were opened. "
            "The command line reads any of them with --series.",
            stacklevel=2,
        )
    layers: list[LayerData] = []
    failures: dict[int, ValueError] = {}
    for series in range(min(count, _MOST_SERIES)):
        try:
            own = _layers(path, series, f"{stem} series {series}")
        except ValueError as error:
            failures[series] = error
            continue
        layers[:0] = [(data, more | {"visible": not layers}, kind) for data, more, kind in own]
    if not layers:
        raise failures[0]
    for series, failure in failures.items():
        warnings.warn(f"Series {series} was left out: {failure}", stacklevel=2)
    return layers


def _layers(path: Path, series: int | None, stem: str) -> list[LayerData]:
    image, coarser = files.read_pyramid(path, series)
    long = tuple(slice(None) if i in image.long_axes() else 0 for i in range(len(image.axes)))
    levels = [level[long] for level in (image.data, *coarser)]
    image = image.squeezed()
    axes = list(image.axes)
    rgb = image.length("S") in (3, 4) and not image.labels
    if rgb:
        levels = [np.moveaxis(level, image.names.index("S"), -1) for level in levels]
        del axes[image.names.index("S")]
    names = "".join(axis.name for axis in axes)
    channel = next((names.index(name) for name in "CS" if name in names), None)
    count = 1 if channel is None else levels[0].shape[channel]
    if channel is None or count > _MOST_LAYERS:
        parts = [(levels, list(range(count)))]
    else:
        before = (slice(None),) * channel
        parts = [([level[*before, i] for level in levels], [i]) for i in range(count)]
        del axes[channel]

    layers: list[LayerData] = []
    for own, channels in parts:
        pixels = own if coarser else own[0]
        details = {
            "acquisition": acquisition(image, path, channels, series or 0),
            "record": image.record,
        }
        first = details["acquisition"]["channels"][0]  # type: ignore[index]
        keywords = {"name": stem, "metadata": {METADATA_KEY: details}, **calibration(axes)}
        keywords["multiscale"] = bool(coarser)
        if len(parts) > 1:
            keywords["name"] = f"{stem} {first['name'] or f'channel {channels[0] + 1}'}"
        if image.labels and own[0].dtype.kind != "f":
            layers.append((pixels, keywords, "labels"))
            continue
        keywords["rgb"] = rgb
        if len(parts) > 1:
            keywords["blending"] = "additive"
        if image.lut is not None and not rgb and count == 1:
            keywords["colormap"] = Colormap(image.lut.T / 255, name=f"LUT of {stem}")
        elif not rgb and len(channels) == 1:
            default = [*_COLORMAPS][channels[0] % len(_COLORMAPS)] if count > 1 else "FFFFFF"
            keywords["colormap"] = _colormap(first["color"] or default)
            keywords["contrast_limits"] = _limits_of_few_counts(own[0])
        if not rgb and len(channels) == 1 and (limits := _display_range(image, channels[0])):
            keywords["contrast_limits"] = limits
        layers.append((pixels, keywords, "image"))
    return layers


def _display_range(image: files.ImageFile, channel: int) -> tuple[float, float] | None:
    """As ImageJ or OME-Zarr saved it, unless that is all the type's range, which nobody chose."""
    display, dtype = image.display, image.data.dtype
    try:
        if "channels" in display:
            low, high = (float(display["channels"][channel]["window"][x]) for x in ("start", "end"))
        elif "Ranges" in display:
            low, high = map(float, display["Ranges"][2 * channel : 2 * channel + 2])
        else:
            low, high = float(display["min"]), float(display["max"])
    except (LookupError, TypeError, ValueError):
        return None
    is_all = dtype.kind in "iu" and (low, high) == (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return (low, high) if -np.inf < low < high < np.inf and not is_all else None


def _limits_of_few_counts(pixels: Any) -> tuple[int, int] | None:
    """napari shows any 8-bit image from 0 to 255, on which counted photons look black."""
    if not (isinstance(pixels, np.ndarray) and pixels.dtype == np.uint8):
        return None
    brightest = int(pixels.max())
    return (0, brightest) if 0 < brightest < _DIM else None


def _colormap(color: str) -> str | Colormap:
    color = "FFFFFF" if color == "000000" else color.upper()  # black would show nothing
    return _COLORMAPS.get(color) or Colormap(["black", f"#{color}"], name=f"#{color}")
