"""PSNR, SSIM and RMSE against a reference."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.metrics import structural_similarity

from napari_kreg.analysis.judging import matching
from napari_kreg.analysis.layout import Layout, as_floats
from napari_kreg.image import windows
from napari_kreg.image.windows import Piece, Window
from napari_kreg.options import entry
from napari_kreg.options.values import POSITIVE, budget, switch
from napari_kreg.resolve import read_scene
from napari_kreg.runtime import progress as reports
from napari_kreg.runtime.progress import Callback

_SSIM_WINDOW = 7
_BYTES_PER_PIXEL = 170  # of a piece
_SMALL_PIECES = 12_000_000  # bytes: these stay in the processor's cache, and are the fastest
_SHIFT_PIXELS = 1 << 18


@dataclass(frozen=True)
class Scores:
    """PSNR in dB, SSIM, and RMSE in the image's units. NaN where there is nothing to score."""

    psnr: float
    ssim: float
    rmse: float


@dataclass(frozen=True)
class Fit:
    """`gain · image + offset` is like the reference moved by `shift`.

    There is a gain and an offset for each channel, and a shift in pixels for each spatial axis.
    """

    gain: tuple[float, ...]
    offset: tuple[float, ...]
    shift: tuple[float, ...]


@dataclass(frozen=True)
class Metrics:
    whole: Scores
    region: Scores | None
    data_range: float
    """The peak that PSNR and SSIM were measured against."""
    fit: Fit | None = None


@entry
def metrics(
    reference: Any,
    image: Any,
    region: Any = None,
    *,
    data_range: float | None = None,
    fit: bool = False,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    memory: int | str | None = None,
    progress: Callback = None,
) -> Metrics:
    """Score `image` against `reference`, over the whole frame and inside `region`.

    Nothing is clipped, and pixels that are NaN or infinite in either image are left out.
    SSIM is scikit-image's, with its 7 px window along the spatial axes.

    Parameters
    ----------
    reference
        The truth, with the image's shape.
    region
        Nonzero inside, in any shape that a mask may have.
    data_range
        The peak for PSNR and SSIM. By default, the reference's maximum less its minimum.
    fit
        For a reference that is another exposure. The image is first given the gain and the offset
        that match it best, and the reference is moved onto it if it lies up to 4 pixels aside.
    $options

    Returns
    -------
    Metrics
        The scores of the whole image, and of the region.

    References
    ----------
    Z. Wang, A. C. Bovik, H. R. Sheikh and E. P. Simoncelli, "Image quality assessment: from error
    visibility to structural similarity", IEEE Transactions on Image Processing 13, 600 (2004).

    Examples
    --------
    >>> truth = np.linspace(0, 10, 100).reshape(10, 10)
    >>> round(metrics(truth, truth + 1).whole.psnr, 1)
    20.0
    >>> round(metrics(truth, 2 * truth + 1, fit=True).fit.gain[0], 6)
    0.5
    """
    pair = _Pair(reference, image, region, memory, channel_axis, spatial_axes)
    region, found = pair.region, None
    if data_range is None:
        data_range = pair.range_of_reference()
    data_range = float(POSITIVE("data_range", data_range))
    if switch("fit", fit):
        with reports.part(0.0, 0.3):
            found = pair.fitted()

    whole, inside = np.zeros((2, 2, 2))  # the sums and the counts, of squares and of similarities
    with reports.part(0.3 * fit, 1.0):
        for frame, channel, piece, truth, seen in pair.parts():
            if found:
                seen = found.gain[channel] * seen + found.offset[channel]
            valid = np.isfinite(truth) & np.isfinite(seen)
            truth[~valid] = seen[~valid] = 0
            squares = np.square(truth - seen)[piece.inner]
            similarity, clear, interior = (
                array[piece.inner] for array in _similarity(truth, seen, valid, data_range)
            )
            valid = valid[piece.inner]
            whole += _totals(squares[valid], similarity[clear & interior])
            if region is not None:
                marked = pair.layout.part(region, frame, channel, piece.own) != 0
                inside += _totals(squares[valid & marked], similarity[clear & marked])
    in_region = None if region is None else _scores(inside, data_range)
    return Metrics(_scores(whole, data_range), in_region, data_range, found)


def brightness_differs(
    reference: Any, image: Any, *, channel_axis: int | None, spatial_axes: Sequence[int] | None
) -> bool:
    """Whether two images of one shape need `fit`, by a sample of each channel."""
    pair = _Pair(reference, image, None, None, channel_axis, spatial_axes)
    return any(matching.brightness_differs(*both) for both in pair.samples())


class _Pair:
    """A reference and an image, read in pieces."""

    def __init__(
        self, reference: Any, image: Any, region: Any, memory: Any, channel: Any, spatial: Any
    ) -> None:
        axes = {"channel_axis": channel, "spatial_axes": spatial}
        truths = read_scene(reference, region, names=("reference", "region"), **axes)
        scene = read_scene(image, **axes)
        if truths.axes != scene.axes:
            raise ValueError(
                f"image has shape {scene.axes.shape}, but reference has {truths.axes.shape}."
            )
        truths, self.image = truths.in_planes(), scene.in_planes().image
        self.reference, self.region, self.padded = truths.image, truths.whole_mask, truths.padded
        self.layout, self.memory = Layout.of(truths.axes), budget(memory, 0)
        self.shift = (0.0,) * len(self.layout.spatial)

    def _places(self) -> Iterator[tuple[Window, int, Piece]]:
        halo = [_SSIM_WINDOW + matching.REACH * bool(distance) for distance in self.shift]
        in_memory = isinstance(self.reference, np.ndarray) and isinstance(self.image, np.ndarray)
        memory = min(self.memory, _SMALL_PIECES) if in_memory and len(halo) == 2 else self.memory
        cuts = windows.pieces(self.layout.spatial_shape, halo, _BYTES_PER_PIXEL, memory)
        return self.layout.places("Scoring", cuts)

    def _both(self, frame: Window, channel: int, window: Window) -> list[np.ndarray]:
        arrays = self.reference, self.image
        return [as_floats(self.layout.part(array, frame, channel, window)) for array in arrays]

    def parts(self) -> Iterator[tuple[Window, int, Piece, np.ndarray, np.ndarray]]:
        for frame, channel, piece in self._places():
            truth, seen = self._both(frame, channel, piece.around)
            yield frame, channel, piece, matching.shifted(truth, self.shift), seen

    def samples(self) -> Iterator[list[np.ndarray]]:
        most = min(_SHIFT_PIXELS, self.memory // _BYTES_PER_PIXEL)
        frame, window = self.layout.sample(self.reference, most)
        return (self._both(frame, channel, window) for channel in range(self.layout.channels))

    def fitted(self) -> Fit:
        """Find the shift, from the channel that matches best, and then each channel's line."""

        def likeness(both: list[np.ndarray]) -> float:
            (xx, xy), (_, yy) = matching.Line().add(*both).moments
            return float(xy**2 / (xx * yy)) if xx * yy else 0.0

        self.shift = matching.find_shift(*max(self.samples(), key=likeness))
        lines = [matching.Line() for _ in range(self.layout.channels)]
        for _, channel, piece, truth, seen in self.parts():
            lines[channel].add(seen[piece.inner], truth[piece.inner])
        gains, offsets = zip(*((line.gain, line.offset) for line in lines), strict=True)
        return Fit(gains, offsets, self.shift[self.padded :])

    def range_of_reference(self) -> float:
        low, high = math.inf, -math.inf
        with reports.part(0.0, 0.0):
            for frame, channel, piece in self._places():
                part = as_floats(self.layout.part(self.reference, frame, channel, piece.own))
                known = np.isfinite(part)
                low, high = part.min(where=known, initial=low), part.max(where=known, initial=high)
        if low > high:
            raise ValueError("reference has no finite value to compare with.")
        return float(high - low or abs(high) or 1)


def _totals(squares: np.ndarray, similarities: np.ndarray) -> np.ndarray:
    return np.array([[squares.sum(), similarities.sum()], [squares.size, similarities.size]])


def _scores(totals: np.ndarray, data_range: float) -> Scores:
    with np.errstate(divide="ignore", invalid="ignore"):
        mse, ssim = totals[0] / totals[1]
        psnr = 10 * np.log10(data_range**2 / mse)
    return Scores(float(psnr), float(ssim), math.sqrt(mse))


def _similarity(
    truth: np.ndarray, seen: np.ndarray, valid: np.ndarray, data_range: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The SSIM map, where its window holds only valid pixels, and where it is inside the frame."""
    window = min(_SSIM_WINDOW, (min(truth.shape) - 1) // 2 * 2 + 1)
    interior = np.zeros(truth.shape, bool)
    if window < 3:
        return np.zeros(truth.shape), interior, interior
    _, similarity = structural_similarity(
        truth, seen, win_size=window, data_range=data_range, full=True
    )
    interior[(slice(window // 2, -(window // 2)),) * truth.ndim] = True
    return similarity, valid if valid.all() else ndimage.minimum_filter(valid, window), interior
