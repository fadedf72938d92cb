"""Look at an image, and suggest the steps that it shows a need for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.image import Image, arrays
from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.no_data import find_no_data
from napari_kreg.instrument.noise import Sample, find_model
from napari_kreg.psf.optics import Optics
from napari_kreg.recipe import masks
from napari_kreg.recipe.file_optics import FileOptics
from napari_kreg.recipe.model import Recipe
from napari_kreg.resolve import shapes
from napari_kreg.runtime import progress

_SIDE, _PLANES, _CHANNELS = 1024, 3, 4  # of the sample
_VISIBLE_NOISE = 0.01  # of the contrast: some grey levels on a screen
_EVIDENT = 7.0  # twice the search's own threshold, which fine detail passes here and there
_COARSEST = 3.0  # pixels, over those that the optics call for: a point then lights about one


@dataclass(frozen=True)
class Findings:
    found: tuple[str, ...]
    recipe: Recipe

    @property
    def words(self) -> str:
        return f"Found {'; '.join(self.found)}." if self.found else "Found nothing to mend."


def look(source: Image, mask: Any = None) -> Findings:
    """From a few planes of the image. `mask` marks damage, in a shape that a task takes."""
    from napari_kreg.analysis import find_stripes  # slow to import

    image = source.squeezed()
    if np.shape(mask) == source.data.shape:
        mask = replace(source, data=mask).squeezed().data
    with progress.part(0, 0.1, "Looking at the image", named=True):
        values, marked = _sample(image, mask)
    known = np.isfinite(values) & ~marked
    padding = np.stack([find_no_data(*pair)[0] for pair in zip(values, known, strict=True)])
    is_missing = not known.all()
    values = np.where(known, values, np.nan)
    found: list[str] = []
    steps: list[dict[str, Any]] = []

    with progress.part(0.1, 0.6, "Looking for defects", named=True):
        # A camera's faults are single pixels only until an image is sharpened.
        is_raw = not source.optics_and_history.processed
        defects = _defects(values) if is_raw else np.zeros(values.shape[1:], bool)
    padding &= ~defects  # such as dropped lines
    values[padding | defects] = np.nan
    if defects.any():
        found.append(f"defects in {_percent(defects.mean())} of the pixels")
        steps.append({"task": "find-defects"})
    if is_missing:
        found.append(f"{_percent(1 - known.mean())} of the pixels marked as missing")
    if is_missing or defects.any():
        steps.append({"task": "inpaint"})
    with progress.part(0.6, 0.9, "Looking for stripes", named=True):
        if (stripes := find_stripes(values, channel_axis=0, spatial_axes=(-2, -1))) is not None:
            found.append(stripes.words)
            steps.append({"task": "destripe"})
    if padding.any():
        found.append("padding, which is left as it is")

    noise = _worst_noise(values)
    found.insert(0, noise or "little noise")
    optics, is_blurred = _optics(source)
    found += [optics] if optics else []
    volume = {"volume": True} if image.length("Z") > 2 else {}
    if is_blurred:  # which removes the noise too
        steps.append({"task": "deblur", **volume})
    elif noise:
        steps.append({"task": "denoise", **volume})
    if image.length("T") > 1:
        found.append(f"a time axis of {image.length('T')} frames")
    return Findings(tuple(found), Recipe(steps=steps))


def _sample(image: Image, mask: Any) -> tuple[np.ndarray, np.ndarray]:
    """Floats and marks as (channel, plane, y, x): the middle of some planes, spread evenly."""
    plane = sorted(image.names.index(name) for name in "YX")
    axes = shapes.axes_of(image.data.shape, image.channel_axis, plane)
    data = arrays.computable("image", image.data)
    aligned = shapes.mask_for(mask, axes)
    marks = (
        np.broadcast_to(False, axes.shape)
        if aligned is None
        else shapes.spread(aligned, axes.shape)
    )
    others = [n for axis, n in enumerate(axes.shape) if axis not in (*plane, axes.channel)]
    count, channels = int(np.prod(others)), axes.channels - image.alpha
    places = [np.unravel_index(i, others) for i in _spread(count, _PLANES)] if others else [()]
    middle = [
        slice(max(n - _SIDE, 0) // 2, (n + _SIDE) // 2) for n in (axes.shape[a] for a in plane)
    ]

    def read(array: Any) -> np.ndarray:
        array = array[..., None] if axes.channel is None else array
        channel = array.ndim - 1 if axes.channel is None else axes.channel
        array = np.moveaxis(array, [channel, *plane], [-3, -2, -1])
        parts = [
            [
                np.ma.filled(_computed(array[(*place, c, *middle)]).astype(float), np.nan)
                for place in places
            ]
            for c in _spread(channels, _CHANNELS)
        ]
        return np.array(parts)

    return read(data), read(marks) != 0


def _computed(array: Any) -> Any:
    progress.report()
    return array if isinstance(array, np.ndarray) else array.compute(scheduler="synchronous")


def _spread(count: int, most: int) -> list[int]:
    taken = min(count, most)
    return [int((index + 0.5) * count / taken) for index in range(taken)]


def _defects(values: np.ndarray) -> np.ndarray:
    """What the search would find, if some of it is evident."""
    from napari_kreg.analysis import Defect, find_defects

    for threshold in (_EVIDENT, None):
        labels = find_defects(values, channel_axis=0, spatial_axes=(-2, -1), threshold=threshold)
        labels = masks.without_margins(labels, (-2, -1))
        if not (found := (labels != 0) & (labels != Defect.NODATA)).any():
            break
    return found


def _worst_noise(values: np.ndarray) -> str | None:
    """The noise of the channel in which it shows most, in words, if it shows."""
    worst, words = _VISIBLE_NOISE, None
    for channel in values:
        finite = channel[np.isfinite(channel)]
        if not finite.size or not (scale := float(finite.std())):
            continue
        centre = float(finite.mean())
        places = [(np.arange(n) + 0.5) / n for n in channel.shape[1:]]
        samples = [Sample((plane[None] - centre) / scale, *places) for plane in channel]
        model = find_model(samples, StatedNoise()).in_units(centre, scale)
        smooth = ndimage.uniform_filter(np.nan_to_num(channel, nan=centre), (1, 3, 3))
        low, high = np.quantile(smooth, [0.01, 0.99])
        if (share := model.sigma / max(high - low, model.sigma, 1e-30)) > worst:
            worst = share
            words = f"{'photon ' * bool(model.gain)}noise of about ±{model.sigma:.3g}"
    return words


def _optics(source: Image) -> tuple[str | None, bool]:
    """The file's optics in words, and whether they spread a point over several pixels."""
    lens = source.optics_and_history
    if lens.processed:
        return f"that the image has been through {lens.processed}", False
    pixel = source.axis("X").micrometers
    try:
        psfs = Recipe(task="deblur", psf=FileOptics().psf_for(source)).psfs.values()
    except ValueError:
        return None, False
    words = f"{lens.microscope or 'the'} optics of NA {lens.na:.3g}"
    is_described = lens.microscope and "STED" not in (lens.modality or "")
    has_step = source.length("Z") <= 2 or source.axis("Z").micrometers
    if not (is_described and pixel and has_step) or all(lens.transmitted or [False]):
        return words, False
    needed = max(Optics(**psf.arguments()).nyquist()[1] for psf in psfs)
    if pixel > _COARSEST * needed:
        return f"{words}, whose blur is finer than the pixels", False
    return words, True


def _percent(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{share:.1%}"
