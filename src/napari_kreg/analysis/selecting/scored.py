"""A window's scores for one kind of mark, and what they select at a looseness."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from napari_kreg.analysis.selecting.frames import Click, Frames, Point, near
from napari_kreg.analysis.selecting.learning import SLIP
from napari_kreg.analysis.selecting.mark import Mark, joined
from napari_kreg.image import windows
from napari_kreg.image.windows import Piece, Window

_SAME_COLOUR = 0.25  # of the contrast
_SAME_LENGTH = 1.5  # a factor


class Scored(NamedTuple):
    """The arrays cover the piece's window with its halo."""

    mark: Mark
    frame: Point
    piece: Piece
    cover: np.ndarray
    match: np.ndarray

    @classmethod
    def of(cls, frames: Frames, mark: Mark, frame: Point, own: Window, halo: int = 1) -> Scored:
        """`halo` is in multiples of the mark's reach."""
        piece = Piece.of(own, halo * mark.reach, frames.sides)
        return cls(mark, frame, piece, *mark.scores(frames.read(frame, piece.around)))

    @classmethod
    def around(cls, frames: Frames, mark: Mark, click: Click) -> Scored:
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


def refined(mark: Mark, frames: Frames, exclude: Iterable[Click], length: float = 0.0) -> Mark:
    """Told from what is excluded by its length, if that is known and differs, or else by colour."""
    for frame, place in exclude:
        piece = Piece.of(near(place, SLIP, frames.sides), mark.reach, frames.sides)
        along, across = (part[piece.inner] for part in mark.parts(frames.read(frame, piece.around)))
        best = np.unravel_index(along.argmax(), along.shape)
        click = frame, tuple(np.add(best, windows.start_of(piece.own)))
        other = Scored.around(frames, mark, click).length(click)
        (least, most), look = mark.lengths, (float(along[best]), float(across[best]))
        if 0 < _SAME_LENGTH * other < length:
            mark = replace(mark, lengths=(max(least, math.sqrt(other * length)), most))
        elif 0 < _SAME_LENGTH * length < other:
            mark = replace(mark, lengths=(least, min(most, math.sqrt(other * length))))
        elif math.dist(look, (1, 0)) > _SAME_COLOUR:
            mark = replace(mark, unlike=(*mark.unlike, look))
    return mark
