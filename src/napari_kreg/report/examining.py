"""Judge a restored image by its raw one, with what its record says of the steps between them."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.analysis import Judgement, judge
from napari_kreg.analysis.filters import decimate
from napari_kreg.analysis.layout import Layout, as_floats
from napari_kreg.files import streams
from napari_kreg.image import Image, arrays, record
from napari_kreg.image.windows import Window, moved, scaled, whole
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.options.tasks import MARKING
from napari_kreg.recipe import FlatField, Recipe
from napari_kreg.report import wording
from napari_kreg.resolve import resolve
from napari_kreg.resolve.blurs import Grid
from napari_kreg.result import noises_of
from napari_kreg.steps import run
from napari_kreg.steps.flattening import ESTIMATE

_MOST_PIXELS = 1 << 22  # of all channels
_MOST_VOXELS = 1 << 21  # where each has to be blurred again in three axes
_MOST_PLANES = 24
_KEEP_NOISE = ("inpaint", "destripe", "flat-field", *MARKING)


@dataclass(frozen=True, eq=False)
class Examination:
    """The arrays hold the part that was judged, with all of the image's axes."""

    judgement: Judgement
    source: Image
    layout: Layout
    window: Window
    factors: tuple[int, ...]
    raw: np.ndarray
    result: np.ndarray
    filled: np.ndarray | None
    is_blurred: bool
    remarks: tuple[str, ...]
    """Which part was judged, if not all of it, and what else limits the verdict."""
    lifted: np.ndarray | None = None

    @property
    def unit(self) -> str:
        return wording.unit_of([self.source.axes[axis] for axis in self.layout.spatial[-2:]])

    @property
    def channel_names(self) -> list[str]:
        count, given = self.layout.channels, self.source.channel_names or ()
        if "S" in self.source.names and count == 3:
            return ["Red", "Green", "Blue"]
        return list(given) if len(given) == count else [f"Channel {n + 1}" for n in range(count)]


@dataclass(frozen=True)
class Hints:
    """What a viewer knows beyond the two images."""

    psf: Any = None
    """It serves where the record names none."""
    labels: Callable[[Window], np.ndarray] | None = None
    """The objects on a window of the raw image."""
    at: Mapping[int, int] | None = None
    """Indices that the judged part must hold."""
    plane: Sequence[int] | None = None
    first_channel: int = 0
    """The image's, among those that were restored together."""
    frame: tuple[Sequence[int], Window] | None = None
    """The shape that the raw image was cut from, and where."""


def examine(raw: Image, restored: Image, hints: Hints | None = None) -> Examination:
    """Of all of a small image, and else of a telling part."""
    hints = hints or Hints()
    psf = np.asarray(hints.psf) if hasattr(hints.psf, "shape") else hints.psf
    steps = record.steps_of(restored.record)
    steps = steps[len(record.steps_of(raw.record)) :] or steps[-1:]
    tasks = [task for step in steps if (task := record.task_of(step))]
    blurs = [s for s in steps if record.task_of(s) in ("deblur", "superresolve")]
    raw, restored = _on_same_axes(raw, restored)
    channel = raw.channel_axis
    data, result = (_colours(raw, image.data) for image in (raw, restored))
    deep = np.ndim(psf) == 3 or (isinstance(psf, tuple) and len(psf) == 3)
    spatial = _spatial_axes(raw, blurs[-1] if blurs else None, hints.plane, deep=deep)
    layout = Layout(tuple(data.shape), channel, spatial)
    factors = layout.factors(result.shape)

    window = _window(data, layout, math.prod(factors), hints.at)
    fine = scaled(window, factors)
    part, restored_part = np.asanyarray(data[window]), np.asanyarray(result[fine])
    layout, lateral = replace(layout, shape=part.shape), [raw.axes[axis] for axis in spatial[-2:]]
    shape = [n for axis, n in enumerate(result.shape) if axis != channel]
    filled, lifted = (
        _on_raw_pixels(marks_of(restored.record, shape), channel, fine, factors)
        for marks_of in (record.filled_of, record.lifted_of)
    )
    changed = filled if lifted is None else lifted if filled is None else filled | lifted
    labels = hints.labels and hints.labels(window)
    where = wording.place(raw, window, data.shape)
    remarks = [f"Only a part was judged: {where} (counted from 0)."] if where else []
    for step in steps:
        if record.task_of(step) == "flat-field" and step["recipe"].get("flat") == ESTIMATE:
            part = _as_bright_as(restored_part, part, step["recipe"].get("dark"), layout, factors)
            remarks.append("The flat field was estimated, so brightness is not judged.")
        elif record.task_of(step) == "flat-field":
            part, remark = _flattened(
                step, replace(raw, data=part), layout, window, hints.frame or (data.shape, None)
            )
            remarks.append(remark)
    if blurs:
        psf = _psfs_of(blurs[-1], layout, hints.first_channel)
    if len(blurs) > 1:
        remarks.append("It was deblurred more than once, and only the last PSF is allowed for.")
    fills_only = all(
        task in _KEEP_NOISE and step["recipe"].get("keep_known", True)
        for step in steps
        if (task := record.task_of(step)) and "recipe" in step
    )
    judgement = judge(
        part, restored_part, psf, mask=changed, labels=labels,
        denoised=not (tasks and fills_only), destriped="destripe" in tasks,
        spacing=[1.0] * (len(spatial) - 2) + wording.sizes_of(lateral),
        align=(blurs[-1]["recipe"].get("align") if blurs else None) or "center",
        channel_axis=channel, spatial_axes=spatial,
    )  # fmt: skip
    judgement = _with_noise_of_run(judgement, steps, hints.first_channel)
    return Examination(
        judgement, raw, layout, window, factors, part, restored_part, filled, psf is not None,
        tuple(remarks), lifted,
    )  # fmt: skip


def _with_noise_of_run(
    judgement: Judgement, steps: Sequence[record.Record], first: int
) -> Judgement:
    """The run's own figures, as a batch lists them: a verdict has only its first plane's."""
    found = [each for step in steps if (each := noises_of(step.get("settings") or {}))]
    words = found[-1][first:] if found else []
    if len(words) < len(judgement.channels):
        return judgement
    pairs = zip(judgement.channels, words, strict=False)
    return replace(judgement, channels=tuple(replace(one, noise=said) for one, said in pairs))


def _on_same_axes(raw: Image, restored: Image) -> tuple[Image, Image]:
    """A format may have added axes of one pixel, or put them in its own order."""
    raw, restored = streams.opened(raw), streams.opened(restored)
    if restored.data.ndim != raw.data.ndim:
        raw, restored = raw.squeezed(), restored.squeezed()
    names = raw.names
    if names != restored.names and sorted(set(names)) == sorted(restored.names):
        restored = restored.in_order(names)
    return raw, restored


def _colours(image: Image, data: Any) -> Any:
    data = arrays.computable("image", data)
    if not image.alpha or image.channel_axis is None:
        return data
    return data[(slice(None),) * image.channel_axis + (slice(-1),)]


def _spatial_axes(
    image: Image, blur: record.Record | None, plane: Sequence[int] | None, *, deep: bool
) -> tuple[int, ...]:
    """Those that were deblurred together; else a plane, or with a `deep` PSF a volume."""
    names, long = image.names, image.long_axes()
    used = (blur or {}).get("settings", {}).get("spatial_axes") or ()
    if used and max(used) < len(long):
        axes = tuple(long[axis] for axis in used)
        if not {names[axis] for axis in axes} & set("CS") and len(long) - 2 <= max(used):
            return axes
    others = [axis for axis in long if axis != image.channel_axis]
    axes = tuple(plane or [names.index(n) for n in "YX" if n in names])
    axes = axes if len(axes) == 2 else tuple(others[-2:])
    depths = sorted(set(others) - set(axes), key=lambda axis: (names[axis] == "Z", axis))
    return (*depths[-1:], *axes) if deep or len(used) == 3 else axes


def _window(data: Any, layout: Layout, zoom: int, at: Mapping[int, int] | None) -> Window:
    most = (_MOST_PIXELS if len(layout.spatial) == 2 else _MOST_VOXELS) // zoom
    planes = math.prod(layout.shape) // math.prod(layout.spatial_shape)
    if math.prod(layout.shape) <= most and planes <= max(_MOST_PLANES, layout.channels):
        return whole(layout.shape)
    return layout.telling_window(data, max(most // layout.channels, 1 << 14), at)


def _flattened(
    step: record.Record,
    part: Image,
    layout: Layout,
    window: Window,
    frame: tuple[Sequence[int], Window | None],
) -> tuple[np.ndarray, str]:
    """The raw `part` as the step corrected it, and a remark on that."""
    (shape, cut), plane = frame, layout.spatial[-2:]
    starts = [cut[axis].start if cut else 0 for axis in plane]
    own = list(moved(tuple(window[axis] for axis in plane), starts))
    try:
        frames = FlatField(**{key: step["recipe"].get(key) for key in ("dark", "flat")})
        asked = frames.on_part([shape[a] for a in plane], own)._asked()
        asked = asked.replace(channel_axis=layout.channel, spatial_axes=plane)
        flat = run(resolve(asked, replace(part, data=as_floats(part.data), alpha=False))).image
    except (OSError, ValueError) as error:
        remark = f"The camera's correction is not allowed for, and may show as a fault. {error}"
        return part.data, remark
    return flat, "The raw image is taken after its correction for the dark frame and flat field."


def _as_bright_as(
    result: np.ndarray, raw: np.ndarray, dark: Any, layout: Layout, factors: Sequence[int]
) -> np.ndarray:
    """The raw part with the result's shading, since the record does not hold an estimated field."""
    result = as_floats(decimate(result, factors, "corner"))
    light = as_floats(raw) - (dark if isinstance(dark, float) else 0)
    widths = [2 * (axis in layout.spatial[-2:]) for axis in range(raw.ndim)]
    after, before = (ndimage.gaussian_filter(np.nan_to_num(x), widths) for x in (result, light))
    return light * np.divide(after, before, out=np.ones_like(after), where=before > 0)


def _on_raw_pixels(
    marks: Any, channel: int | None, fine: Window, factors: Sequence[int]
) -> np.ndarray | None:
    """Those of the window, with one pixel along the channels."""
    if marks is None:
        return None
    marks = marks[tuple(part for axis, part in enumerate(fine) if axis != channel)]
    marks = marks if channel is None else np.expand_dims(marks, channel)
    return decimate(marks, factors, "corner")


def _psfs_of(step: record.Record, layout: Layout, first: int) -> Any:
    """As the step used them: narrower, where it found them too wide."""
    recipe, settings = Recipe.from_dict(step["recipe"]), step.get("settings", {})
    count = len(layout.spatial)
    if recipe.psf is None:  # super-resolution's own
        sigma = (settings.get("psf") or {}).get("sigma")
        return sigma if np.any(sigma) else None
    spacing = recipe.spacing if len(recipe.spacing or ()) in (1, count) else None
    shares = np.reshape(settings.get("psf_width_used") or (1, 1), (-1, 2)).tolist()
    psfs: dict[int, Any] = {}
    for channel in range(layout.channels):
        described = recipe.psfs.get(first + channel) or recipe.psfs.get(None)
        if described is None:
            raise ValueError(f"The record has no PSF for channel {channel}.")
        if described.kind == "estimated":
            psfs[channel] = "estimate"
            continue
        with warnings.catch_warnings(action="ignore"):  # the step has said all that
            psf = described.blur().built(Grid(spacing, tuple(np.resize(recipe.factor or 1, count))))
        if min(widths := shares[(first + channel) % len(shares)]) < 1:
            narrow = psf.in_three_axes().narrowed((widths[0], widths[1])).values
            psf = PointSpread(narrow[0] if count == 2 else narrow)
        psfs[channel] = psf
    return psfs
