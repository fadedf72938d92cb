"""Look at an image, and suggest the steps that it shows a need for."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.image import Image, arrays
from napari_kreg.image.windows import middle, widened
from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.no_data import find_no_data
from napari_kreg.instrument.noise import Sample, find_model
from napari_kreg.instrument.sheet import computed
from napari_kreg.psf.optics import Optics
from napari_kreg.recipe.model import Recipe
from napari_kreg.repairs.classes import looks_like_classes
from napari_kreg.resolve import Job, Step, optics, resolve
from napari_kreg.resolve.companions import spread
from napari_kreg.resolve.step import RECIPE
from napari_kreg.runtime import progress
from napari_kreg.steps.preparing import without_margins

_SIDE, _PLANES, _CHANNELS = 1024, 3, 7  # of the sample; odd counts take in the middle one
_GLANCE, _GLANCED = 64, 256  # the side, and the most planes, of the search for lost ones
_VISIBLE_NOISE = 0.01  # of the contrast: some grey levels on a screen
_EVIDENT = 7.0  # twice the search's own threshold, which fine detail passes here and there
_COARSEST = 3.0  # pixels, over those that the optics call for: a point then lights about one
_BLOCK = 4  # pixels, over which a detector's stripes mostly cancel


@dataclass(frozen=True)
class Findings:
    found: tuple[str, ...]
    recipe: Recipe

    @property
    def words(self) -> str:
        return f"Found {'; '.join(self.found)}." if self.found else "Found nothing to mend."


def look(image: Image, mask: Any = None) -> Findings:
    """From a few planes of the image. `mask` marks damage, in a shape that a task takes."""
    from napari_kreg.analysis import find_stripes  # slow to import

    job = resolve(Step("inpaint", {}), image, mask, defaults=RECIPE)
    with progress.part(0, 0.1, "Looking at the image", named=True):
        weights, values, marked, filled = _sample(job)
    known = np.isfinite(values) & ~marked
    values, is_missing = np.where(known, values, np.nan), not known.all()
    if any(drawn := [is_drawing(channel) for channel in values]):
        what = "a mask or a drawing" + " among the channels" * (not all(drawn))
        fill = [{"task": "inpaint", "blend": False}] * (is_missing and all(drawn))
        return Findings((f"{what}, whose values are left as they are",), Recipe(steps=fill))
    padding = np.stack([find_no_data(*pair)[0] for pair in zip(values, known, strict=True)])
    has_bar = any(has_scale_bar(channel[len(channel) // 2]) for channel in values)
    found = ["a burnt-in scale bar, so no defects were looked for"] * has_bar
    steps: list[dict[str, Any]] = []

    with progress.part(0.1, 0.6, "Looking for defects", named=True):
        # A camera's faults are single pixels only until an image is sharpened or drawn on.
        is_raw = not (image.optics_and_history.processed or image.denoising or has_bar)
        defects = _defects(values) if is_raw else np.zeros(values.shape[1:], bool)
    padding &= ~defects  # such as dropped lines
    values[padding | defects] = np.nan
    if defects.any():
        found.append(f"defects in {_percent(defects, weights)} of the pixels")
        steps.append({"task": "find-defects"})
    if is_missing:
        found.append(f"{_percent(~known, weights)} of the pixels marked as missing")
    if is_missing or defects.any():
        is_plane_lost = (~known).all(axis=(2, 3)).any() and not defects.any()
        steps.append({"task": "inpaint", **(_across_planes(job) if is_plane_lost else {})})
    with progress.part(0.6, 0.9, "Looking for stripes", named=True):
        if is_mostly_lines(values):
            found.append("lines that seem to be the specimen, as in a line scan")
        elif (stripes := find_stripes(values, channel_axis=0, spatial_axes=(-2, -1))) is not None:
            found.append(stripes.words)
            steps.append({"task": "destripe"})
    if padding.any():
        found.append("padding, which is left as it is")

    noise = _worst_noise(values if filled.all() else np.where(filled, np.nan, values))
    found.insert(0, noise or "little noise")
    lens, is_blurred = _optics(image)
    found += [lens] if lens else []
    is_stack = image.length("Z") > 2 and set(image.names) >= set("YX")
    volume = {"volume": True} if is_stack else {}
    if is_blurred:  # which removes the noise too
        steps.append({"task": "deblur", **volume})
    elif noise:
        steps.append({"task": "denoise", **volume})
    if image.length("T") > 1:
        found.append(f"a time axis of {image.length('T')} frames")
    return Findings(tuple(found), Recipe(steps=steps))


def _across_planes(job: Job) -> dict[str, Any]:
    """The settings by which a whole plane is filled from its neighbours."""
    if (axis := job.stack_axis) is None:
        return {}
    return {"time_axis": "T"} if job.image.names[axis] == "T" else {"volume": True}


def _sample(job: Job) -> tuple[Any, ...]:
    """The share of all planes that each of a few stands for, and their middle.

    That is (channel, plane, y, x) of floats, of marks, and of earlier fills.
    """
    scene = job.scene.in_planes()
    axes, data = scene.axes, arrays.computable("image", scene.image)
    channel = () if axes.channel is None else (axes.channel,)
    window = middle([axes.shape[axis] for axis in axes.spatial], _SIDE)

    def read(array: Any, places: list[Any], channels: list[int], window: Any = window) -> Any:
        array = array.transpose(*channel, *axes.looped, *axes.spatial)
        array = array if channel else array[None]
        progress.report()
        each = [
            [computed(array[c, *place, *window]).astype(float) for place in places]
            for c in channels
        ]
        return np.array([[np.ma.filled(plane, np.nan) for plane in one] for one in each])

    planes, channels = list(axes.planes()), _spread(axes.channels, _CHANNELS)
    places = [planes[index] for index in _spread(len(planes), _PLANES)]
    marks = [
        np.broadcast_to(False, axes.shape)
        if one is None
        else spread(one, job.scene.axes.shape).reshape(axes.shape)
        for one in (job.scene.mask, job.filled_before)
    ]
    # A lost plane needs a fill wherever it lies, and a glance at its middle shows it.
    glance = middle([axes.shape[a] for a in axes.spatial], _GLANCE)
    others = [planes[i] for i in _spread(len(planes), _GLANCED)]
    seen, hidden = (read(array, others, channels[:1], glance)[0] for array in (data, marks[0]))
    is_blank = ~(np.ptp(seen, axis=(1, 2)) > 0) | hidden.all(axis=(1, 2))
    lost = [place for place, blank in zip(others, is_blank, strict=True) if blank]
    places = sorted({*places, *lost[len(lost) // 2 :][:1]})
    is_lost = np.array([place in lost for place in places])
    alike = np.where(is_lost, is_lost.sum(), (~is_lost).sum())
    weights = np.where(is_lost, len(lost), len(others) - len(lost)) / alike
    return weights, read(data, places, channels), *(read(x, places, channels) != 0 for x in marks)


def _spread(count: int, most: int) -> list[int]:
    taken = min(count, most)
    return [int((index + 0.5) * count / taken) for index in range(taken)]


def _defects(values: np.ndarray) -> np.ndarray:
    """What the search would find, if some of it is evident."""
    from napari_kreg.analysis import Defect, find_defects

    for threshold in (_EVIDENT, None):
        labels = find_defects(values, channel_axis=0, spatial_axes=(-2, -1), threshold=threshold)
        labels = without_margins(labels, (-2, -1))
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
        samples = [Sample.whole((plane[None] - centre) / scale) for plane in channel]
        model = find_model(samples, StatedNoise()).in_units(centre, scale)
        smooth = ndimage.uniform_filter(np.nan_to_num(channel, nan=centre), (1, 3, 3))
        low, high = np.quantile(smooth, [0.01, 0.99])
        if (share := model.sigma / max(high - low, model.sigma, 1e-30)) > worst:
            worst = share
            words = f"{'photon ' * bool(model.gain)}noise of about ±{model.sigma:.3g}"
            words = model.in_words() if model.is_guess else words
    return words


def _optics(source: Image) -> tuple[str | None, bool]:
    """The file's optics in words, and whether they spread a point over several pixels."""
    lens = source.optics_and_history
    if lens.processed:
        return f"that the image has been through {lens.processed}", False
    pixel = source.axis("X").micrometers
    try:
        each = [Optics(**optics.keywords_of(one)) for one in optics.of_file(source, {})]
    except ValueError:
        return None, False
    words = f"{lens.microscope or 'the'} optics of NA {lens.na:.3g}"
    is_described = lens.microscope and "STED" not in (lens.modality or "")
    has_step = source.length("Z") <= 2 or source.axis("Z").micrometers
    is_plane, is_transmitted = set(source.names) >= set("YX"), all(lens.transmitted or [False])
    if not (is_described and pixel and has_step and is_plane) or is_transmitted:
        return words, False
    needed = max(one.nyquist()[1] for one in each)
    if pixel > _COARSEST * needed:
        return f"{words}, whose blur is finer than the pixels", False
    return words, True


def _percent(marks: np.ndarray, weights: np.ndarray) -> str:
    share = np.average(marks.mean(axis=(-2, -1)), axis=-1, weights=weights).mean()
    return "under 0.1%" if share < 0.001 else f"{share:.1%}"


def is_drawing(planes: np.ndarray) -> bool:
    """Whether a channel is a mask, a map of labels, or their outlines or skeletons."""
    levels, counts = np.unique(planes[np.isfinite(planes)], return_counts=True)
    if len(levels) <= 2:
        return len(levels) == 2
    marks = np.nan_to_num(np.abs(planes - levels[counts.argmax()]))
    # A thickened line is a flat area. So is a photon, but that has no like neighbour.
    alike = sum(np.roll(marks, step, (1, 2)) == marks for step in product((-1, 0, 1), repeat=2))
    is_joined = np.mean(alike > 1, where=marks > 0) > 0.95
    return bool(is_joined and looks_like_classes(ndimage.maximum_filter(marks, (1, 3, 3))[None]))


def has_scale_bar(plane: np.ndarray) -> bool:
    """Whether the highest or the lowest value fills a long rectangle that touches nothing."""
    for extreme in (np.fmin, np.fmax):
        drawn = plane == extreme.reduce(plane, axis=None)
        patches = ndimage.label(ndimage.binary_opening(drawn, np.ones((2, 2))))[0]
        for box in ndimage.find_objects(patches):
            bar, around = drawn[box], drawn[widened(box, 1, plane.shape)]
            is_alone = np.array_equal(around, np.pad(bar, 1))
            if max(bar.shape) > 5 * min(bar.shape) and bar.all() and is_alone:
                return True
    return False


def is_mostly_lines(values: np.ndarray) -> bool:
    """Whether one profile, along all rows or columns of each plane, is most of its structure."""
    *outer, rows, columns = np.floor_divide(values.shape, (1, 1, _BLOCK, _BLOCK))
    known = np.ma.masked_invalid(values[..., : rows * _BLOCK, : columns * _BLOCK])
    if min(rows, columns) < _BLOCK:
        return False
    coarse = known.reshape(*outer, rows, _BLOCK, columns, _BLOCK).mean(axis=(3, 5))
    steps = np.ma.diff(coarse, axis=3), np.ma.diff(coarse, axis=2).swapaxes(2, 3)
    return any(one.mean(axis=2).var() > 0.5 * one.var() for one in steps)
