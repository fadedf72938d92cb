"""Selecting damage by pointing at it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from napari_kreg.analysis.selecting.frames import Click, Frames, Point, near
from napari_kreg.analysis.selecting.learning import SLIP, learn
from napari_kreg.analysis.selecting.likeness import Likeness
from napari_kreg.analysis.selecting.mark import Mark, joined
from napari_kreg.image import windows
from napari_kreg.image.windows import Piece, Window
from napari_kreg.options import entry
from napari_kreg.options.values import Number, require_room_for, switch
from napari_kreg.runtime.progress import Callback, report
from napari_kreg.runtime.warning import warn

_LOOSENESS = Number(-1, inclusive=True, most=1)
_MOST_PIXELS = 2**25  # of the window that follows a click, and of all scores that are kept
_MOST_OF_A_FRAME = 0.4
_SAME_COLOUR = 0.25  # of the contrast
_SAME_LENGTH = 1.5  # a factor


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
    return Selection(image, points, alike=alike, exclude=exclude, like=like, **axes).mask(looseness)


class Selection:
    """What `select` finds, for any looseness. It takes the same arguments, but for that one.

    It keeps each pixel's scores, so that a new looseness reads and filters nothing again.
    """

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
        if not isinstance(like, Likeness | None):
            raise TypeError(
                f"like is a {type(like).__name__}: give a Likeness, as from_dict makes."
            )
        self._frames = frames = Frames(image, channel_axis, spatial_axes)
        self._exclude = frames.located("exclude", exclude)
        self._clicked = dict(self._learnt(*click) for click in frames.located("points", points))
        if not self._clicked and like is None:
            raise ValueError("points is empty: give at least one point on the damage.")
        given = like.marks_for(frames.layout.channels, frames.white()) if like else []
        given = [_refined(mark, frames, self._exclude) for mark in given]
        self._marks = list(dict.fromkeys([*given, *(s.mark for s in self._clicked.values())]))
        self._sought = self._marks if switch("alike", alike) else given
        self._kept: dict[int, _Scored | None] = {}

    @property
    def likeness(self) -> Likeness:
        """What was learnt. Unless the image has 8 bits, it is read once, to find its scale."""
        return Likeness(tuple(self._marks), self._frames.white())

    def mask(self, looseness: float = 0.0) -> np.ndarray:
        """As `select` gives it."""
        require_room_for("The mask", math.prod(self._frames.shape), "take a few planes at a time")
        mask = np.zeros(self._frames.shape, bool)
        for window, found in self.parts(looseness):
            mask[window] |= found
        return mask

    def parts(self, looseness: float = 0.0) -> Iterator[tuple[Window, np.ndarray]]:
        """Windows of the mask, which may overlap, each with what is selected in it."""
        looseness = _LOOSENESS("looseness", looseness)
        for click in self._clicked:
            yield self._followed(click, looseness)
        counts: Counter[tuple[Point, Mark]] = Counter()
        for scored in self._candidates():
            found = scored.found(looseness, self._clicked, self._exclude, True)[scored.piece.inner]
            counts[scored.frame, scored.mark] += int(found.sum())
            yield self._frames.part(scored.frame, scored.piece.own, found)
        share = max(counts.values(), default=0) / math.prod(self._frames.sides)
        if share > _MOST_OF_A_FRAME:
            warn(f"{share:.0%} of a frame is selected: exclude what is sound, or lower looseness.")

    def _learnt(self, frame: Point, place: Point) -> tuple[Click, _Scored]:
        frames, pixel = self._frames, windows.window_at(place, [1] * len(place))
        named = f"The point {windows.start_of(frames.placed(frame, pixel))}"
        if not np.isfinite(frames.read(frame, pixel)).all():
            raise ValueError(f"{named} has no value (NaN), and is filled anyway: click on damage.")
        if not (learnt := learn(partial(frames.read, frame), frames.sides, place)):
            raise ValueError(
                f"{named} does not stand out from its surroundings: click on the middle of the "
                "damage, or paint it."
            )
        mark, click = learnt[0], (frame, learnt[1])
        scored = _Scored.around(frames, mark, click)
        mark = _refined(mark, frames, self._exclude, scored.length(click))
        return click, scored._replace(mark=mark)

    def _followed(self, click: Click, looseness: float) -> tuple[Window, np.ndarray]:
        """One clicked mark. Its window grows until it holds all of it."""
        frames, scored = self._frames, self._clicked[click]
        while True:
            report(stage="Selecting")
            found = scored.found(looseness, [click], self._exclude, alike=False)
            own, around = scored.piece
            box = windows.moved(windows.bounds(found), windows.start_of(around))
            if windows.overlap(box, own) == box or not found.any():
                break
            # Only the sides that it reaches move out, so that a straight hair costs a strip.
            wide = windows.widened(own, windows.shape_of(own), frames.sides)
            own = tuple(
                slice((w if b.start < o.start else o).start, (w if b.stop > o.stop else o).stop)
                for o, b, w in zip(own, box, wide, strict=True)
            )
            if math.prod(windows.shape_of(own)) > _MOST_PIXELS:
                raise ValueError(
                    "What was clicked is too large to follow: lower the looseness, or select it "
                    "in a crop or at a lower resolution."
                )
            scored = self._clicked[click] = _Scored.of(frames, scored.mark, scored.frame, own)
        if (share := found.sum() / math.prod(frames.sides)) > _MOST_OF_A_FRAME:
            raise ValueError(
                f"A click would select {share:.0%} of the frame: click on the middle of the "
                "damage, lower the looseness, or paint it."
            )
        return frames.part(scored.frame, around, found)

    def _candidates(self) -> Iterator[_Scored]:
        """The tiles that hold something alike at the loosest setting."""
        places = [(mark, *tile) for mark in self._sought for tile in self._frames.tiles()]
        held = sum(scored.cover.size for scored in self._kept.values() if scored)
        for number, (mark, frame, own) in enumerate(places):
            report(number / len(places), "Selecting all alike")
            scored = self._kept.get(number)
            if number not in self._kept:
                scored = _Scored.of(self._frames, mark, frame, own, halo=2)
                if scored.match.max() <= mark.thresholds(1)[1]:
                    scored = self._kept[number] = None
                elif (held := held + scored.cover.size) <= _MOST_PIXELS:
                    self._kept[number] = scored
            if scored:
                yield scored


class _Scored(NamedTuple):
    """A window's scores for one kind of mark. The arrays cover the piece with its halo."""

    mark: Mark
    frame: Point
    piece: Piece
    cover: np.ndarray
    match: np.ndarray

    @classmethod
    def of(cls, frames: Frames, mark: Mark, frame: Point, own: Window, halo: int = 1) -> _Scored:
        """`halo` is in multiples of the mark's reach."""
        piece = Piece.of(own, halo * mark.reach, frames.sides)
        return cls(mark, frame, piece, *mark.scores(frames.read(frame, piece.around)))

    @classmethod
    def around(cls, frames: Frames, mark: Mark, click: Click) -> _Scored:
        return cls.of(frames, mark, click[0], near(click[1], mark.reach, frames.sides))

    def length(self, click: Click) -> float:
        """Of the piece at a click. It is 0 if there is none."""
        body = joined(self.cover > self.mark.level, self._marked([click]))
        return self.mark.length(windows.bounds(body))

    def found(
        self, looseness: float, clicks: Iterable[Click], exclude: Iterable[Click], alike: bool
    ) -> np.ndarray:
        level, match, rim = self.mark.thresholds(looseness)
        clicked, excluded = self._marked(clicks), self._marked(exclude)
        seeds = clicked | (self.match > match) if alike else clicked
        body = joined((self.cover > level) | seeds, seeds)
        least, most = self.mark.lengths
        if alike and (least, most) != (0, 1):
            pieces, _ = ndimage.label(body, np.ones((3,) * body.ndim))
            fit = [least <= self.mark.length(box) <= most for box in ndimage.find_objects(pieces)]
            body = np.array([False, *fit])[pieces]
        if excluded.any():  # what hangs on a clicked mark is cut off where the cover is least
            beside = ndimage.maximum_filter(excluded, self.mark.width // 2 | 1)
            faint = self.cover <= self.cover[excluded].max() + _SAME_COLOUR
            sides = np.where(beside & faint & body, 2, clicked)
            sides[clicked] = 1
            body &= watershed(-self.cover, sides, body.ndim, mask=joined(body, sides == 2)) != 2
        for box in windows.boxes_around(body, [4 * int(rim) + 16] * body.ndim):
            box = windows.widened(box, int(rim) + 1, body.shape)
            distance = ndimage.distance_transform_edt(~body[box])
            body[box] = distance <= rim
            if excluded[box].any():
                body[box] &= distance < ndimage.distance_transform_edt(~excluded[box])
        return body

    def _marked(self, clicks: Iterable[Click]) -> np.ndarray:
        marked, start = np.zeros(self.cover.shape, bool), windows.start_of(self.piece.around)
        for place in (np.subtract(place, start) for frame, place in clicks if frame == self.frame):
            if (place >= 0).all() and (place < marked.shape).all():
                marked[tuple(place)] = True
        return marked


def _refined(mark: Mark, frames: Frames, exclude: Iterable[Click], length: float = 0.0) -> Mark:
    """Told from what is excluded by its length, if that is known and differs, or else by colour."""
    for frame, place in exclude:
        piece = Piece.of(near(place, SLIP, frames.sides), mark.reach, frames.sides)
        along, across = (part[piece.inner] for part in mark.parts(frames.read(frame, piece.around)))
        best = np.unravel_index(along.argmax(), along.shape)
        click = frame, tuple(np.add(best, windows.start_of(piece.own)))
        other = _Scored.around(frames, mark, click).length(click)
        (least, most), look = mark.lengths, (float(along[best]), float(across[best]))
        if 0 < _SAME_LENGTH * other < length:
            mark = replace(mark, lengths=(max(least, math.sqrt(other * length)), most))
        elif 0 < _SAME_LENGTH * length < other:
            mark = replace(mark, lengths=(least, min(most, math.sqrt(other * length))))
        elif math.dist(look, (1, 0)) > _SAME_COLOUR:
            mark = replace(mark, unlike=(*mark.unlike, look))
    return mark
