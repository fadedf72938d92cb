"""What other frames saw of the pixels that a frame lacks, weighed against its own fill."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from napari_kreg.method.grids import binned, box_around, repeated, smoothed, spread
from napari_kreg.method.guides.smooth import smooth_fill
from napari_kreg.method.series.frame import Frame
from napari_kreg.method.series.motion import dense_flow
from napari_kreg.method.series.warping import SHARP, Warpable
from napari_kreg.method.series.window import Series
from napari_kreg.method.weighing import coarse, hidden_near, weighed
from napari_kreg.runtime.jit import Array, Mask
from napari_kreg.runtime.lattice import radii

_MARGIN = 24  # known pixels around the holes, on which other frames are tested
_ENOUGH = 10  # sightings of every pixel
_CLOSE = 3  # frames, over which a cell keeps its shape
_NOTABLE = 0.05  # a view's risk, or a fall in it
_FITTED = 1.05  # times its error: a flow was fitted to the very pixels that test it
_LOST_DETAIL = 4.0  # times its size: a fill that loses objects biases every measurement
_TRIED_FRAMES = 4


class Sighting(NamedTuple):
    values: Array  # where the other frames do not count in full, a smooth fill has the rest
    variance: Array  # of their error; infinite where no frame saw the pixel
    share: Array  # that of the other frames


class _View(NamedTuple):
    """Of one other frame. Where it has holes itself, they are filled smoothly."""

    values: Array
    seen: Array  # from 0 to 1
    weight: Array  # among the other views
    risk: float  # its squared error on the known pixels, over that of a smooth fill
    distance: int


def sighting(series: Series, index: int) -> Sighting | None:
    """None if the frame is lost, and so are all those near it."""
    frame = series.frame(index)
    if frame is None:
        return _of_a_lost_frame(series, index)
    size = frame.values.shape
    result = Sighting(np.array(frame.values), np.full(size, np.inf, "f"), np.zeros(size, "f"))
    if not frame.is_whole:
        holes = _Holes(series, index, frame)
        if views := list(holes.views()):
            for whole, part in zip(result, holes.seen_in(views), strict=True):
                np.copyto(whole[:, *holes.box], part, where=holes.missing)
    return result


class _Holes:
    """The box around a frame's holes. There a smooth fill stands for the frame's own."""

    def __init__(self, series: Series, index: int, frame: Frame) -> None:
        self._series, self._index, self._frame, self._grid = series, index, frame, series.grids[0]
        self.box = box_around(frame.missing, radii(_MARGIN, series.spacing, least=2))
        self._values, self.missing = frame.values[:, *self.box], frame.missing[:, *self.box]
        gaps = np.asarray(self.missing.any(axis=0))
        self._hidden = hidden_near(gaps, series.spacing, np.inf) & ~self.missing
        self._errors = -self._detail(self._values, self.missing | self._hidden)
        means = binned(self._values, self._grid.cell)
        self._noise = series.variance(smoothed(means, self._grid.widths(0.7)))

    def views(self) -> Iterator[_View]:
        """The nearest first, for as long as they can add something."""
        sightings, last = np.zeros_like(self._values), 0.0
        for neighbour in self._series.neighbours(self._index, self._frame):
            view = self._tested(*neighbour.view(self.box), neighbour.distance)
            is_close = abs(view.distance) <= _CLOSE
            if is_close and view.risk > _NOTABLE:
                flow = dense_flow(self._values, view.values, self._grid)
                source = Warpable(np.concatenate(view[:2]))
                both, inside = source.along(flow, self._grid.cell, SHARP)
                values, seen = np.split(both, [len(self._values)])
                moved = self._tested(values, inside * np.clip(2 * seen - 1, 0, 1), view.distance)
                view = moved if moved.risk < view.risk - _NOTABLE else view
            yield view
            sightings += view.seen
            is_hopeless = min(view.risk, last) > 1 and not is_close
            if is_hopeless or sightings[self.missing].min() >= _ENOUGH:
                return
            last = view.risk

    def seen_in(self, views: list[_View]) -> Sighting:
        """Each estimate is the mean of all views, with the coarse detail of the two nearest.

        These are taken once along the flow, and once in place. As far as none is trusted, the close
        views give only what a smooth fill would lose of them, which fits the rim of the hole.
        """
        values, spacing = self._values, self._series.spacing
        close = [view for view in views if abs(view.distance) <= _CLOSE] or views[:1]
        mean, seen, _, risk, _ = (np.mean(each, axis=0) for each in zip(*close, strict=True))
        mean, seen = (np.float32(1 / (1 + risk**2)) * each for each in (mean, seen))
        detail = self._detail(mean, self.missing)
        error = self._errors + self._detail(mean, self.missing | self._hidden)

        whole, trust = self._mean(views)
        nearest = list({view.distance > 0: view for view in reversed(views)}.values())
        estimates, errors, trusts = [values], [self._errors], [np.zeros_like(values)]
        for pair, caution in ((nearest, _FITTED), (map(self._in_place, nearest), 1.0)):
            between, sure = self._mean([v._replace(weight=v.seen / abs(v.distance)) for v in pair])
            change = trust * (whole - between)
            change += between - coarse(sure * change, spacing) - values
            trusts.append(np.maximum(trust, sure))
            estimates.append(values + detail + trusts[-1] * (change - detail))
            errors.append(caution * (error + trusts[-1] * (change - error)))
        mix = weighed(estimates, self.missing, errors, self._hidden, spacing, _LOST_DETAIL * detail)
        share, noise = (mix.shares * trusts).sum(axis=0), self._series.variance(values)
        variance = np.where(share > 0.2, np.maximum(mix.error - noise, noise / _ENOUGH), np.inf)
        return Sighting(mix.values, variance, share + (1 - mix.shares[0] - share) * seen)

    def _tested(self, values: Array, seen: Array, distance: int) -> _View:
        squares = self._local((self._values - values) ** 2, 1.5, seen * ~self.missing)
        excess = squares - 2 * self._noise
        own = np.square(self._errors[self._hidden]).sum() / max(self._hidden.sum(), 1)
        doubt = (1 + excess.clip(0) / self._noise) * (1 + 0.1 * abs(distance))
        risk = min(max(float(excess.mean()), 0) / (float(own) + 1e-20), 1e3)
        return _View(values, seen, seen / self._pixels(doubt**2), risk, distance)

    def _in_place(self, view: _View) -> _View:
        other = self._series.kept(self._index + view.distance)
        seen = (~other.missing[:, *self.box]).astype(np.float32)
        return view._replace(values=other.values[:, *self.box], seen=seen, risk=0.0)

    def _mean(self, views: Sequence[_View]) -> tuple[Array, Array]:
        """And the trust in it. The views must fit the frame, and each other inside its holes."""
        total = sum(view.weight for view in views) + np.float32(1e-35)
        shares = [(view.weight / total, view) for view in views]
        seen = np.clip(2 * sum(view.seen for view in views) - 0.4, 0, 1) + 0 * self._values
        mean = np.where(seen > 0, sum(s * view.values for s, view in shares), self._values)
        squares = np.asarray(sum(s * (view.values - mean) ** 2 for s, view in shares))
        scatter = self._local(squares, 0.7, seen)
        apart = self._local((mean - self._values - self._errors * self._hidden) ** 2, 0.7, seen)
        discord = self._pixels((scatter - 1.3 * self._noise) / (apart + self._noise))
        risk = np.square(sum(s * view.risk**0.5 for s, view in shares))
        return mean, seen / (1 + np.square(np.maximum(2 * risk, discord)))

    def _detail(self, image: Array, gaps: Mask) -> Array:
        """What a smooth fill of these gaps would lose."""
        return image - smooth_fill(image, ~gaps, self._series.spacing)

    def _local(self, squares: Array, width: float, weights: Array) -> Array:
        """Their mean around each cell of the grid on which frames are compared."""
        shares = binned(weights, self._grid.cell)
        means = binned(squares * weights, self._grid.cell) / (shares + np.float32(1e-9))
        return spread(means, shares, self._grid.widths(width))

    def _pixels(self, cells: Array) -> Array:
        return repeated(cells, self._grid.cell, self._values.shape)


def _of_a_lost_frame(series: Series, index: int) -> Sighting | None:
    """The estimates are tried on the nearest frames, from others that are as far from those."""
    if not (kept := list(series.kept_around(index))):
        return None

    def estimates(place: int, others: list[int]) -> tuple[list[Array], Mask]:
        moved, unseen = series.between(place, others, "dense")
        # Where the motion is in doubt, a soft outline is nearer the truth than two sharp ones.
        soft = (smoothed(moved, tuple(w / step for step in series.spacing)) for w in (1.0, 2.5))
        return [moved, series.between(place, others, "none")[0], *soft], unseen

    found, unseen = estimates(index, kept)
    errors, tested = [np.array(found)[:, :0]], [unseen[:0]]
    for middle in kept[:_TRIED_FRAMES]:
        if far := [k for k in kept if abs(k - middle) >= abs(kept[0] - index)]:
            (tried, blind), frame = estimates(middle, far), series.kept(middle)
            errors.append(np.array(tried) - frame.values)
            tested.append(~(blind | frame.missing))
    mix = weighed(found, ~unseen, np.hstack(errors), np.concatenate(tested), series.spacing)
    noise = series.variance(mix.values)
    variance = np.where(unseen, np.inf, np.maximum(mix.error - noise, noise / 2))
    return Sighting(mix.values, variance, (~unseen).astype(np.float32))
