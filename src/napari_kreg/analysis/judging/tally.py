"""What the parts of one channel add up to: its residual, its marks and its integrated intensity."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.filters import block_means
from napari_kreg.analysis.judging import bands
from napari_kreg.analysis.judging.evidence import Part
from napari_kreg.analysis.judging.marks import Mark, find_marks
from napari_kreg.analysis.judging.reblurring import Reblurring
from napari_kreg.image.windows import Window

_DARKEST = 0.02  # the quantile of small blocks that stands for the background
_UNITS = 1.9  # a larger factor is one of units, and no loss or gain of flux


@dataclass(frozen=True)
class Light:
    """Sums over the measured pixels, in the raw image's units.

    An object's are taken above the raw image's background, and the frame's above its dark level.
    """

    raw: float
    result: float
    noise: float
    """The standard deviation that noise gives `raw`."""
    pixels: int

    @property
    def kept(self) -> float:
        """The result's light as a share of the raw image's. NaN if that is lost in the noise."""
        return self.result / self.raw if abs(self.raw) > 3 * self.noise else math.nan


class FluxSums:
    """Of one channel, for the frame and for each label."""

    def __init__(self) -> None:
        self._sums: dict[int, np.ndarray] = {}
        self._frame = np.zeros(4)
        self._background = self._dark = math.inf

    def add(self, part: Part, labels: np.ndarray | None) -> None:
        """`labels` are those of the part's own pixels."""
        measured = np.isfinite(part.measured[part.inner])
        raw, result = part.measured[part.inner][measured], part.unscaled[part.inner][measured]
        means = block_means(part.measured[part.inner])
        if (means := means[np.isfinite(means)]).size or raw.size:
            darkest = float(np.quantile(means if means.size else raw, _DARKEST))
            self._background, dark = min(self._background, darkest), part.noise.model.dark
            self._dark = min(self._dark, darkest, math.inf if dark is None else dark)
        spectrum = part.noise.spectrum(8)[0, 0] / part.noise.model.depth_share
        variance = spectrum * part.variance(part.raw)[part.inner][measured]
        terms = raw, np.nan_to_num(result), variance, np.ones(raw.size)
        self._frame += [term.sum() for term in terms]
        if labels is not None:
            names, places = np.unique(labels.reshape(measured.shape)[measured], return_inverse=True)
            sums = np.array([np.bincount(places, term) for term in terms]).T
            for name, row in zip(names.tolist(), sums, strict=True):
                self._sums[int(name)] = self._sums.get(int(name), 0) + row

    def totals(self, scale: tuple[float, float]) -> tuple[Light | None, dict[int, Light]]:
        """The frame's and the objects'.

        A result in quite other units has none for the frame, and is given `scale` for its objects.
        """
        frame = _light(self._frame, self._dark, (1, 0))
        is_alike = scale == (1, 0) or (
            min(scale[0], frame.kept) > 1 / _UNITS and max(scale[0], frame.kept) < _UNITS
        )
        scale = (1, 0) if is_alike else scale
        named = sorted(filter(None, self._sums))
        objects = {name: _light(self._sums[name], self._background, scale) for name in named}
        return frame if is_alike else None, objects


def _light(sums: np.ndarray, level: float, scale: tuple[float, float]) -> Light:
    raw, result, variance, count = sums.tolist()
    result = scale[0] * result + scale[1] * count
    return Light(raw - count * level, result - count * level, variance**0.5, int(count))


@dataclass
class Tally:
    """Counts are of pixels, but for the marked places. `noise` is empty if there is none."""

    blur: Reblurring
    pixels: int
    flux: FluxSums = field(default_factory=FluxSums)
    errors: bands.Errors = field(default_factory=bands.Errors)
    """The worst of any frame."""
    squares: float = 0.0
    removed: float = 0.0
    variance: float = 0.0
    present: int = 0
    known: int = 0
    lost: int = 0
    made_up: int = 0
    noise: str = ""
    _frame: Window = ()
    _powers: list[bands.Powers] = field(default_factory=list)

    @property
    def missing(self) -> int:
        return self.pixels - self.present

    @property
    def rms(self) -> float:
        return math.sqrt(self.squares / self.known) if self.known else math.nan

    def add(self, part: Part, labels: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Returns the residual and the marks of the part's own pixels."""
        if part.frame != self._frame:
            self._frame = part.frame
            self.end_frame()
        sigmas, marks = part.residual(), part.erased.astype(np.uint8)
        if not part.noise.is_absent:
            marks = find_marks(part, self.blur.misfit)
            self.noise = self.noise or part.noise.model.in_words()
            self._powers.append(bands.Powers.of(part))
        known, variance = part.known[part.inner], part.variance(part.expected)
        self.squares += float(np.sum(np.square(sigmas[part.inner][known])))
        self.removed += float(np.sum(np.square(part.raw - part.expected)[part.inner]))
        self.variance += float(np.sum(variance[part.inner][known]))
        self.present += int(np.sum(~part.missing[part.inner]))
        self.known += int(known.sum())
        self.lost += _count(marks == Mark.LOST, part)
        self.made_up += _count(marks == Mark.MADE_UP, part)
        self.flux.add(part, labels)
        return (sigmas + part.stripes / np.sqrt(variance))[part.inner], marks[part.inner]

    def end_frame(self) -> None:
        if self._powers:
            found = bands.errors(self._powers, self.blur.transfer(bands.SIDE))
            self.errors = bands.Errors(*np.fmax(self.errors, found).tolist())
        self._powers = []


def _count(marked: np.ndarray, part: Part) -> int:
    """The places that begin in the part's own pixels."""
    places, count = ndimage.label(marked, np.ones((3, 3, 3)))
    if not count:
        return 0
    names, firsts = np.unique(places, return_index=True)
    own = np.zeros(marked.shape, bool)
    own[part.inner] = True
    return int(own.ravel()[firsts[names > 0]].sum())
