"""Before, after and the residual side by side, as a picture."""

import io
import math
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from napari_kreg.analysis.judging.marks import Mark
from napari_kreg.analysis.judging.verdicts import gravity, number
from napari_kreg.analysis.layout import Layout, as_floats
from napari_kreg.image import windows
from napari_kreg.image.windows import Window
from napari_kreg.report import wording
from napari_kreg.report.examining import Examination

_LONGEST, _SHORTEST = 768, 400  # pixels of one picture
_MOST_ROWS = 4
_GAP = 8
_REACH = 4  # σ at which the residual's colours are full
_FILLED, _LIFTED, _LOST, _MADE_UP = (255, 214, 0), (0, 229, 255), (0, 0, 0), (0, 140, 60)


class Figure(NamedTuple):
    png: bytes
    notes: tuple[str, ...]

    @property
    def caption(self) -> str:
        return " ".join(self.notes)


def draw(seen: Examination, channel: str | None = None) -> Figure:
    """`channel` names an image that is one channel of several."""
    verdicts, layout = seen.judgement.channels, seen.layout
    ranked = sorted(range(layout.channels), key=lambda c: gravity(verdicts[c]))
    is_rgb = "S" in seen.source.names and layout.channels == 3
    rows = [[0, 1, 2]] if is_rgb else [[one] for one in sorted(ranked[:_MOST_ROWS])]
    window = _shown(seen)
    sizes = wording.sizes_of([seen.source.axes[axis] for axis in layout.spatial[-2:]])
    size = _size(seen, window, sizes)
    header = 7 * _text_size(size) // 4

    canvas = Image.new("RGB", (3 * size[0] + 2 * _GAP, len(rows) * (size[1] + header)), "white")
    notes = []
    for row, channels in enumerate(rows):
        name = channel or ("" if len(rows) == 1 else seen.channel_names[channels[0]])
        pictures, note = _pictures(seen, window, channels, min(channels, key=ranked.index), size)
        notes.append(f"{name}: {note}" if name else note.capitalize())
        across = window[layout.spatial[-1]]
        _draw_scale_bar(pictures[1][1], (across.stop - across.start) * sizes[1], seen.unit)
        for column, (title, picture) in enumerate(pictures):
            left, top = column * (size[0] + _GAP), row * (size[1] + header)
            canvas.paste(picture, (left, top + header))
            title = f"{title}: {name[:24]}" if name and not column else title
            ImageDraw.Draw(canvas).text((left, top + 4), title, "black", _font(_text_size(size)))
    return Figure(_png(canvas), _caption(seen, window, notes, 3 if is_rgb else len(rows)))


def stacked(figures: Sequence[Figure]) -> Figure:
    pictures = [Image.open(io.BytesIO(one.png)) for one in figures]
    tops = np.cumsum([0, *(picture.height for picture in pictures)]).tolist()
    canvas = Image.new("RGB", (max(picture.width for picture in pictures), tops[-1]), "white")
    for picture, top in zip(pictures, tops, strict=False):
        canvas.paste(picture, (0, top))
    last_first = dict.fromkeys(note for one in figures[::-1] for note in one.notes[::-1])
    return Figure(_png(canvas), tuple(last_first)[::-1])


def _png(canvas: Image.Image) -> bytes:
    file = io.BytesIO()
    canvas.save(file, "PNG")
    return file.getvalue()


def _shown(seen: Examination) -> Window:
    """A plane of the examined part, around its worst place or else where it has most structure."""
    layout, marks = seen.layout, seen.judgement.marks
    plane = Layout(layout.shape, layout.channel, layout.spatial[-2:])
    at = None
    if marks.any():
        worst = np.argmax(np.abs(seen.judgement.residual) * (marks > 0))
        at = dict(enumerate(map(int, np.unravel_index(worst, marks.shape))))
    elif seen.filled is not None and seen.filled.any():
        first = np.unravel_index(np.argmax(seen.filled), seen.filled.shape)
        at = {axis: int(first[axis]) for axis in plane.looped}
    zoom = max(seen.factors[axis] for axis in plane.spatial)
    window = list(plane.telling_window(seen.raw, (_LONGEST // zoom) ** 2, at))
    for axis in plane.spatial:  # a strip may have few pixels, and still be too long
        part, most = window[axis], 2 * _LONGEST // zoom
        start = max(min((at or {}).get(axis, 0) - most // 2, part.stop - most), part.start)
        window[axis] = slice(start, min(start + most, part.stop))
    return tuple(window)


def _size(seen: Examination, window: Window, sizes: list[float]) -> tuple[int, int]:
    """A picture's width and height, in which each of the result's pixels is as large."""
    axes = seen.layout.spatial[-2:]
    counts = np.array([(window[a].stop - window[a].start) * seen.factors[a] for a in axes])
    steps = np.divide(sizes, [seen.factors[axis] for axis in axes])
    tall, wide = counts * np.minimum(steps / steps.min(), np.maximum(2 * _LONGEST / counts, 1))
    for_width = min(math.ceil(200 / wide), int(2 * _LONGEST / tall))
    zoom = max(math.ceil(_SHORTEST / max(tall, wide)), for_width, 1)
    return round(wide * zoom), round(tall * zoom)


def _pictures(
    seen: Examination, window: Window, channels: list[int], judged: int, size: tuple[int, int]
) -> tuple[list[tuple[str, Image.Image]], str]:
    """With their titles, and a note on the contrast."""

    def planes(array: np.ndarray, wanted: list[int], factors: Any = 1) -> np.ndarray:
        """(y, x, channel)"""
        parts = list(windows.scaled(window, factors))
        if (axis := seen.layout.channel) is not None:
            parts[axis] = slice(None)
        part = as_floats(array[tuple(parts)])
        part = part[..., None] if axis is None else part.take(wanted, axis, mode="clip")
        kept = [*seen.layout.spatial[-2:], -1 if axis is None else axis]
        part = np.moveaxis(part, kept, [0, 1, 2])
        return part.reshape(*part.shape[:3], -1).mean(axis=-1)

    raw, result = planes(seen.raw, channels), planes(seen.result, channels, seen.factors)
    filled = np.zeros(raw.shape[:2], bool)
    if seen.filled is not None:
        filled = planes(seen.filled, [0])[..., 0] > 0
    before, after = _limits(raw[~filled]), _limits(result)
    is_alike = all(seen.judgement.channels[channel].light for channel in channels)
    if is_alike or (after[1] - after[0]) / (before[1] - before[0]) == 1:
        before = after = min(before[0], after[0]), max(before[1], after[1])
        black, white = (number(limit, 4) for limit in before)
        note = f"both images go from {black} (black) to {white} (white)."
    else:
        spans = [" to ".join(number(limit, 4) for limit in limits) for limits in (after, before)]
        note = (
            f"the result's brightness is on another scale, so it is shown from {spans[0]}, and the "
            f"raw image from {spans[1]}."
        )
    shown = [_grey(raw, before), _grey(result, after)]
    shown.append(_diverging(-planes(seen.judgement.residual, [judged])[..., 0]))
    shown = [_enlarged(picture, size) for picture in shown]
    if seen.lifted is not None:
        _outline(shown[1], lifted := planes(seen.lifted, [0])[..., 0] > 0, _LIFTED, 1)
        shown[2][_enlarged(lifted, size)] = 215
    _outline(shown[1], filled, _FILLED, 1)
    shown[2][_enlarged(filled, size)] = 190
    marks = planes(seen.judgement.marks, [judged])[..., 0]
    for mark, colour in ((Mark.LOST, _LOST), (Mark.MADE_UP, _MADE_UP)):
        _outline(shown[2], marks == mark, colour, 2)
    titles = "Raw", "Restored" + ", own contrast" * (before != after), f"Residual, ±{_REACH} σ"
    return list(zip(titles, map(Image.fromarray, shown), strict=True)), note


def _limits(values: np.ndarray) -> tuple[float, float]:
    values = values[np.abs(values) < 1e30]
    low, high = np.quantile(values, [0.002, 0.999]).tolist() if values.size else (0, 1)
    return low, high if high > low else low + (abs(low) or 1)


def _grey(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    shares = np.nan_to_num((values - limits[0]) / (limits[1] - limits[0])).clip(0, 1)
    return np.broadcast_to(np.rint(255 * shares).astype(np.uint8), (*values.shape[:2], 3))


def _diverging(sigmas: np.ndarray) -> np.ndarray:
    # A few steps look the same, and take half the room.
    shares = np.rint(np.clip(sigmas / _REACH, -1, 1) * 12) / 12
    ends = np.array([[33, 102, 172], [255, 255, 255], [178, 24, 43]])
    return np.stack([np.interp(shares, [-1, 0, 1], end) for end in ends.T], -1).astype(np.uint8)


def _enlarged(picture: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    (height, width), (wide, tall) = picture.shape[:2], size
    return picture[np.ix_(np.arange(tall) * height // tall, np.arange(wide) * width // wide)]


def _outline(picture: np.ndarray, inside: np.ndarray, colour: tuple[int, ...], width: int) -> None:
    """Around the pixels, so that it hides none of them. A sparse scan would be all outline."""
    inside = _enlarged(inside, (picture.shape[1], picture.shape[0]))
    line = ndimage.binary_dilation(inside, iterations=width) & ~inside
    if colour != _FILLED or line.mean() < 0.15:
        picture[line] = colour


def _draw_scale_bar(picture: Image.Image, width: float, unit: str) -> None:
    decade = 10.0 ** math.floor(math.log10(width / 4))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= width / 4 * 1.0001)
    right, bottom = picture.width - 12, picture.height - 10
    left, pen = right - round(length / width * picture.width), ImageDraw.Draw(picture)
    size = _text_size(picture.size)
    pen.rectangle((left - 1, bottom - size // 2, right, bottom), "white", "black")
    pen.text(
        (right, bottom - size // 2 - 3), f"{length:g} {unit}", "white", _font(size), "rd",
        stroke_width=1, stroke_fill="black",
    )  # fmt: skip


def _text_size(size: tuple[int, int]) -> int:
    return max(16, size[0] // 28)


def _caption(seen: Examination, window: Window, notes: list[str], shown: int) -> tuple[str, ...]:
    placed = windows.moved(window, windows.start_of(seen.window))
    shape = [
        seen.layout.channels if axis == seen.layout.channel else n
        for axis, n in enumerate(seen.source.data.shape)
    ]
    where, count = wording.place(seen.source, placed, shape), seen.layout.channels
    said = [where and f"Shown is {where} (counted from 0).", *notes]
    said.append(f"Of {count} channels, the {shown} most doubtful are shown." * (count > shown))
    said.append(
        "The residual compares the raw image with the result"
        + ", which was blurred again with its PSF" * seen.is_blurred
        + ", in standard deviations of the noise. It is red where the result is brighter."
    )
    if seen.judgement.marks[window].any():
        said.append("Black outlines mark what was lost, and green ones what was made up.")
    if seen.filled is not None and seen.filled.any():
        said.append(
            "Filled pixels are grey in the residual, and outlined in yellow on the result unless "
            "they lie too densely."
        )
    if seen.lifted is not None and seen.lifted.any():
        said.append("Pixels from which a shadow was lifted are outlined in cyan, and not judged.")
    return tuple(filter(None, said))


@cache
def _font(size: int) -> Any:
    """napari's own, which has µ and σ. Pillow's has neither."""
    spec = find_spec("vispy")
    folder = Path(spec.origin).parent if spec and spec.origin else Path()
    try:
        return ImageFont.truetype(folder / "util/fonts/data/OpenSans-Regular.ttf", size)
    except OSError:
        return ImageFont.load_default(size)
