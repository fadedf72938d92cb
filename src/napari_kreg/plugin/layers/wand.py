"""The wand: clicks on an image become marks in a Labels layer, in step with napari's undo."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Labels, Layer

from napari_kreg.image.windows import start_of
from napari_kreg.plugin.layers.display import role_of
from napari_kreg.plugin.layers.geometry import layer_shape, pixel_map
from napari_kreg.plugin.layers.selection import Selection

if TYPE_CHECKING:
    from napari_kreg.analysis import Likeness

Point = tuple[int, ...]
"""An index on all axes of the image's layer."""

_WITNESSES = 64  # pixels by which an edit is known to have been undone


def takes_the_wand(mask: Layer | None, image: Layer, viewer: ViewerModel) -> bool:
    """Whether each pixel of the image lies in one pixel of an editable mask."""
    if not isinstance(mask, Labels) or not mask.editable or role_of(mask) == "defects":
        return False
    to_mask = pixel_map(image, mask, viewer)
    corners = _mapped(to_mask, np.outer(np.subtract(layer_shape(image), 1), [0, 1]))
    is_covered = corners.min() >= 0 and np.less(corners.T, layer_shape(mask)).all()
    return bool(mask.ndim <= image.ndim and is_covered and abs(to_mask[:, :-1]).sum(1).max() <= 1)


class Pick:
    """One clicked object, or all that is like some points and `like` a saved selection.

    It keeps its last answer, so that a further click costs only that click.
    """

    def __init__(
        self,
        selection: Selection,
        points: tuple[Point, ...] = (),
        *,
        alike: bool = False,
        like: Likeness | None = None,
    ) -> None:
        self.selection, self.points, self.alike, self.like = selection, points, alike, like
        self.learnt: Likeness | None = None
        self._engine: tuple[Any, Any] = None, None
        self._answer: tuple[Any, Any] = None, None

    def pixels(self, exclude: tuple[Point, ...], looseness: float) -> np.ndarray:
        """Their indices in the layer, with one row for each axis."""
        selection = self.selection
        exclude = tuple(point for point in exclude if selection.holds(point))
        if self._answer[0] != (exclude, looseness):
            parts = self._parts(exclude, looseness)
            found = [np.argwhere(marks) + start_of(at) for at, marks in parts]
            rows = np.concatenate([self._in_array(()), *found])
            if (axis := selection.channel) is not None:
                each = range(selection.shape[axis])
                rows = np.concatenate([np.insert(rows, axis, one, axis=1) for one in each])
            self._answer = (exclude, looseness), (rows + start_of(selection.window)).T
        return self._answer[1]

    def _parts(self, exclude: tuple[Point, ...], looseness: float) -> Any:
        from napari_kreg import analysis  # slow to import

        if self._engine[0] != exclude:
            points, others = map(self._in_array, (self.points, exclude))
            kinds: dict[str, Any] = {"alike": self.alike, "exclude": others, "like": self.like}
            image, axes = self.selection.colours(), self.selection.axes()
            self._engine = exclude, analysis.Selection(image, points, **kinds, **axes)
            self.learnt = self._engine[1].likeness if self.alike else None
        return self._engine[1].parts(looseness)

    def _in_array(self, points: tuple[Point, ...]) -> np.ndarray:
        start, channel = start_of(self.selection.window), self.selection.channel
        rows = np.array(points, np.intp).reshape(-1, len(start)) - start
        return rows if channel is None else np.delete(rows, channel, axis=1)


@dataclass(frozen=True)
class Clicks:
    """All that the wand has been told of one image."""

    picks: tuple[Pick, ...] = ()
    exclude: tuple[Point, ...] = ()
    looseness: float = 0.0

    def with_pick(self, pick: Pick) -> Clicks:
        kept = tuple(point for point in self.exclude if point not in pick.points)
        return replace(self, picks=(*self.picks, pick), exclude=kept)

    def with_all_alike(self, selection: Selection) -> Clicks:
        """The clicks within the selection become the examples of one kind of damage."""
        here = [pick for pick in self.picks if all(map(selection.holds, pick.points))]
        if not here:
            raise ValueError("There is no example here yet: click on some damage with the wand.")
        points = tuple(point for pick in here for point in pick.points)
        like = next((pick.like for pick in here if pick.like), None)
        alike = Pick(selection, points, alike=True, like=like)
        return replace(self, picks=(*(p for p in self.picks if p not in here), alike))

    def marks(self, to_mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The sorted flat indices in a mask. This is slow: call it in a worker."""
        each = (_mapped(to_mask, pick.pixels(self.exclude, self.looseness)) for pick in self.picks)
        return np.unique(np.concatenate([np.ravel_multi_index(tuple(i), shape) for i in each]))


@dataclass(frozen=True)
class _Edit:
    clicks: Clicks = Clicks()
    likeness: Likeness | None = None
    own: np.ndarray = field(default_factory=lambda: np.zeros(0, np.intp))
    """The flat indices of what the wand selects, less what was painted before."""
    witnesses: tuple[np.ndarray, ...] = ()
    """Some pixels that it changed."""
    marked: np.ndarray | None = None
    """Whether it left each of those marked."""


class WandHistory:
    """The wand's edits of one mask. napari announces no undo, so the pixels tell of it."""

    def __init__(self, mask: Labels) -> None:
        self.mask, self._data = mask, mask.data
        self._edits, self._at = [_Edit()], 0

    @property
    def clicks(self) -> Clicks:
        return self._present().clicks

    @property
    def likeness(self) -> Likeness | None:
        return self._present().likeness

    def apply(self, clicks: Clicks, marks: np.ndarray) -> tuple[int, int]:
        """Show `marks` as one step of undo. It returns how many pixels came and went."""
        before, mask = self._present(), self.mask
        new, gone = np.setdiff1d(marks, before.own, True), np.setdiff1d(before.own, marks, True)
        is_painted = self._is_marked(self._indices(new))
        own, new = np.setdiff1d(marks, new[is_painted], True), new[~is_painted]
        gone = gone[self._is_marked(self._indices(gone))]
        likeness = next((pick.learnt for pick in reversed(clicks.picks) if pick.alike), None)
        edit = replace(before, clicks=clicks, likeness=likeness, own=own)
        if not (changed := np.concatenate([new, gone])).size:  # napari has no step to undo
            self._edits[self._at] = edit
            return 0, 0
        some = np.linspace(0, changed.size - 1, _WITNESSES).astype(int)
        edit = replace(edit, witnesses=self._indices(changed[some]), marked=some < new.size)
        self._edits[self._at + 1 :], self._at = [edit], self._at + 1
        with mask.block_history():
            for pixels, label in ((new, mask.selected_label or 1), (gone, 0)):
                if pixels.size:
                    mask.data_setitem(self._indices(pixels), label)
        return new.size, gone.size

    def _present(self) -> _Edit:
        def shows(edit: _Edit) -> np.ndarray:
            return self._is_marked(edit.witnesses) == edit.marked

        if self.mask.data is not self._data:
            self._data, self._edits, self._at = self.mask.data, [_Edit()], 0
        while self._at and not shows(self._edits[self._at]).any():
            self._at -= 1
        while self._at + 1 < len(self._edits) and shows(self._edits[self._at + 1]).all():
            self._at += 1
        return self._edits[self._at]

    def _indices(self, flat: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.unravel_index(flat, layer_shape(self.mask))

    def _is_marked(self, indices: tuple[np.ndarray, ...]) -> np.ndarray:
        return np.asarray(self._data[indices]) != 0


def _mapped(to_mask: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return np.floor(to_mask[:, :-1] @ pixels + to_mask[:, -1:] + 0.5).astype(np.intp)
