"""Selecting damage by pointing at it."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from napari_kreg.analysis.selecting.frames import Frames, Point
from napari_kreg.analysis.selecting.learning import learn
from napari_kreg.analysis.selecting.likeness import Example, Likeness, joined
from napari_kreg.image import windows
from napari_kreg.image.windows import Piece, Window
from napari_kreg.options import entry
from napari_kreg.options.values import Number, switch
from napari_kreg.runtime.progress import Callback, report
from napari_kreg.runtime.warning import warn

_LOOSENESS = Number(-1, inclusive=True, most=1)
_PIECE_PIXELS = 2**20
_MOST_PIXELS = 2**25  # of the window that follows a clicked object
_MOST_OF_A_FRAME = 0.4
_SAME = 0.2  # of the contrast: what differs less from the damage is told from it by its place only


@entry
def select(
    image: Any,
    points: Any = (),
    *,
    alike: bool = False,
    exclude: Any = None,
    like: Likeness | None = None,
    looseness: float = 0.0,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    progress: Callback = None,
) -> np.ndarray:
    """Select the damage at some points, with its soft rim, as a mask for `inpaint`.

    Parameters
    ----------
    points
        One row of indices for each click, on all axes but the channels. Each takes the whole
        speck, hair, fold, glint or letter that it lies on.
    alike
        Also take all that has the same colour and contrast and is not much wider, in every plane.
    exclude
        Points on what is not damage. It is left out, and with `alike` so is what resembles it.
    like
        What was learnt from clicks in another image: a `Selection`'s `likeness`. All that is like
        it is taken, with no point. The images must have the same channels and about the same
        pixel size.
    looseness
        From -1, which takes less, to 1, which takes fainter parts and a wider rim.
    spatial_axes
        The axes along which damage is followed: two for planes, three for a volume. Without
        `alike`, only a window around each point is read.
    $options

    Returns
    -------
    ndarray of bool
        With the image's shape less its channel axis.

    Raises
    ------
    ValueError
        If a point lies outside the image, on NaN, or where nothing stands out.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(100, 1, (64, 64))
    >>> image[10:14, 10:14] = image[40:44, 50:54] = 20
    >>> mask = select(image, [(11, 11)], alike=True)
    >>> bool(mask[40:44, 50:54].all()), bool(mask[30, 30])
    (True, False)
    """
    axes: dict[str, Any] = {"channel_axis": channel_axis, "spatial_axes": spatial_axes}
    selection = Selection(image, points, alike=alike, exclude=exclude, like=like, **axes)
    return selection.frames.mask(selection.parts(looseness, keep=False))


class _Scored(NamedTuple):
    """A window's scores, which a new looseness only thresholds again."""

    example: Example
    frame: Point
    piece: Piece
    cover: np.ndarray
    likeness: np.ndarray

    @classmethod
    def of(cls, frames: Frames, example: Example, frame: Point, own: Window, halo: int) -> _Scored:
        piece = Piece.of(own, halo, frames.sides)
        return cls(example, frame, piece, *example.scores(frames.read(frame, piece.around)))

    def within(self, points: Sequence[tuple[Point, Point]]) -> np.ndarray:
        marks, start = np.zeros(self.cover.shape, bool), windows.start_of(self.piece.around)
        for place in (np.subtract(place, start) for frame, place in points if frame == self.frame):
            if (place >= 0).all() and (place < marks.shape).all():
                marks[tuple(place)] = True
        return marks

    def marks(
        self, looseness: float, clicks: Sequence, exclude: Sequence, alike: bool
    ) -> np.ndarray:
        """In the piece's window with its halo."""
        level, certain, rim = self.example.thresholds(looseness)
        clicked, excluded = self.within(clicks), self.within(exclude)
        seeds = clicked | (self.likeness > certain) if alike else clicked
        body = joined((self.cover > level) | seeds, seeds)
        if (leaks := self.cover[joined(body, clicked) & excluded]).size:
            level = np.max(leaks[leaks < 1 - _SAME], initial=level)
            body = joined((self.cover > level) | seeds, seeds)
        if (disputed := joined(body, excluded)).any():
            body &= (
                watershed(-self.cover, np.where(excluded, 2, clicked), body.ndim, mask=disputed)
                != 2
            )
        for box in windows.boxes_around(body, [4 * int(rim) + 16] * body.ndim):
            box = windows.widened(box, int(rim) + 1, body.shape)
            distance = ndimage.distance_transform_edt(~body[box])
            body[box] = distance <= rim
            if excluded[box].any():
                body[box] &= distance < ndimage.distance_transform_edt(~excluded[box])
        return body


class Selection:
    """What `select` finds, for any looseness. It takes the same arguments, but for that one."""

    def __init__(
        self,
        image: Any,
        points: Any = (),
        *,
        alike: bool = False,
        exclude: Any = None,
        like: Likeness | None = None,
        channel_axis: int | None = None,
        spatial_axes: Sequence[int] | None = None,
    ) -> None:
        self.frames, self._alike = Frames(image, channel_axis, spatial_axes), switch("alike", alike)
        self._exclude = self.frames.located("exclude", exclude)
        self._clicks: list[tuple[Point, Point]] = []
        self._objects: list[_Scored] = []
        self._others: list[_Scored] | None = None
        for frame, place in self.frames.located("points", points):
            self._add(frame, place)
        self._given = () if like is None else like.examples
        if not self._clicks and not self._given:
            raise ValueError("points is empty: give at least one point on the damage.")

    @property
    def likeness(self) -> Likeness:
        """What was learnt from the clicks."""
        return Likeness((*self._given, *dict.fromkeys(s.example for s in self._objects)))

    def mask(self, looseness: float = 0.0) -> np.ndarray:
        """As `select` gives it."""
        return self.frames.mask(self.parts(looseness))

    def parts(
        self, looseness: float = 0.0, keep: bool = True
    ) -> Iterator[tuple[Window, np.ndarray]]:
        """Windows of the mask, which may overlap, each with what is selected in it.

        With `keep`, the scores of the pieces that hold something alike stay in memory.
        """
        looseness = _LOOSENESS("looseness", looseness)
        for number in range(len(self._objects)):
            yield self._followed(number, looseness)
        if self._alike or self._given:
            if keep and self._others is None:
                self._others = list(_candidates(self.frames, self.likeness.examples))
            others = (
                self._others
                if self._others is not None
                else _candidates(self.frames, self.likeness.examples)
            )
            yield from _alike(self.frames, others, looseness, self._clicks, self._exclude)

    def _add(self, frame: Point, place: Point) -> None:
        frames, pixel = self.frames, windows.window_at(place, [1] * len(place))
        named = f"The point {windows.start_of(frames.placed(frame, pixel))}"
        if not np.isfinite(frames.read(frame, pixel)).all():
            raise ValueError(f"{named} has no value (NaN), and is filled anyway: click on damage.")
        if not (learnt := learn(partial(frames.read, frame), frames.sides, place)):
            raise ValueError(
                f"{named} does not stand out from its surroundings: click on the middle of the "
                "damage, or paint it."
            )
        example, inside = learnt
        unlike = (self._look(example, *point) for point in self._exclude)
        example = replace(example, unlike=tuple(u for u in unlike if math.dist(u, (1, 0)) > _SAME))
        own = windows.widened(pixel, 2 * example.reach, frames.sides)
        self._clicks.append((frame, inside))
        self._objects.append(_Scored.of(frames, example, frame, own, example.reach))

    def _look(self, example: Example, frame: Point, place: Point) -> tuple[float, ...]:
        """The `parts` of the strongest pixel at or beside a point."""
        near = windows.widened(windows.window_at(place, [1] * len(place)), 2, self.frames.sides)
        piece = Piece.of(near, example.reach, self.frames.sides)
        along, across = (
            p[piece.inner] for p in example.parts(self.frames.read(frame, piece.around))
        )
        return float(along.max()), float(across.flat[along.argmax()])

    def _followed(self, number: int, looseness: float) -> tuple[Window, np.ndarray]:
        """One clicked object. Its window grows until it holds all of it."""
        frames, scored = self.frames, self._objects[number]
        while True:
            report(stage="Selecting")
            marks = scored.marks(looseness, [self._clicks[number]], self._exclude, alike=False)
            own, around = scored.piece
            box = windows.moved(windows.bounds(marks), windows.start_of(around))
            if windows.overlap(box, own) == box or not marks.any():
                break
            # Only the sides that it reaches move out, so that a straight hair costs a strip.
            own = windows.overlap(windows.whole(frames.sides), tuple(
                slice(o.start - n * (b.start < o.start), o.stop + n * (b.stop > o.stop))
                for o, b, n in zip(own, box, np.maximum(windows.shape_of(box), scored.example.reach).tolist(), strict=True)
            ))  # fmt: skip
            if math.prod(windows.shape_of(own)) > _MOST_PIXELS:
                raise ValueError(
                    "What was clicked is too large to follow: lower the looseness, or select it "
                    "in a crop or at a lower resolution."
                )
            scored = _Scored.of(frames, scored.example, scored.frame, own, scored.example.reach)
            self._objects[number] = scored
        if (share := marks.sum() / math.prod(frames.sides)) > _MOST_OF_A_FRAME:
            raise ValueError(
                f"A click would select {share:.0%} of the frame: click on the middle of the "
                "damage, lower the looseness, or paint it."
            )
        return frames.part(scored.frame, around, marks)


def _candidates(frames: Frames, examples: Sequence[Example]) -> Iterator[_Scored]:
    """The pieces that hold something alike at the loosest setting."""
    tiles = windows.equal_tiles(frames.sides, round(_PIECE_PIXELS ** (1 / len(frames.sides))))
    places = list(itertools.product(frames.layout.planes(), tiles, examples))
    for done, (frame, own, example) in enumerate(places):
        report(done / len(places), "Selecting all alike")
        scored = _Scored.of(frames, example, frame, own, 2 * example.reach)
        if scored.likeness.max() > example.thresholds(1)[1]:
            yield scored


def _alike(
    frames: Frames,
    pieces: Iterable[_Scored],
    looseness: float,
    clicks: Sequence = (),
    exclude: Sequence = (),
) -> Iterator[tuple[Window, np.ndarray]]:
    counts: Counter[tuple[Point, Example]] = Counter()
    for scored in pieces:
        marks = scored.marks(looseness, clicks, exclude, alike=True)[scored.piece.inner]
        counts[scored.frame, scored.example] += int(marks.sum())
        yield frames.part(scored.frame, scored.piece.own, marks)
    if (share := max(counts.values(), default=0) / math.prod(frames.sides)) > _MOST_OF_A_FRAME:
        warn(
            f"{share:.0%} of a frame is selected: exclude what is not damage, or lower the looseness."
        )
