"""Whether the data hold detail that a channel's PSF cannot have passed, and telling the user so.

No object has more power in fine detail than in coarser: a point has as much, and all else less.
So the data's spectrum, less the noise and divided by the PSF's, must not rise.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage

from napari_kreg.instrument.noise import NoiseModel
from napari_kreg.instrument.operators.convolution import separable_filter
from napari_kreg.instrument.optics import is_irregular, narrowed
from napari_kreg.runtime import threads

_HARMLESS_GRAIN = 0.1  # of the fine detail's contrast

_Values = NDArray[np.float64]

_LEAST_SIDE = 10
_RINGS = 10.0 ** -np.arange(0.5, 6, 0.5)  # the shares of the power that the PSF passes
_STOPPED = 0.01  # Only below this share are rings judged, since a fine pattern may fill the others.
_CONTRADICTED, _CLEARLY = 1.04, 1.15  # times the power that is allowed
_HARMLESS = 0.035  # of the contrast
_MOST_GAPS = 0.12  # of a block
_FITS = 0.0, 1.0  # no error, at the whole width
_NARROWER = np.arange(9, 1, -1) / 10


class PsfVerdict(NamedTuple):
    model_error: float = 0.0  # detail that the PSF cannot have passed, over the local contrast
    widths: tuple[float, float] = (1.0, 1.0)  # that fit, as shares: in depth, and in the plane
    # Whether wide grain was taken for noise. Real texture under too wide a PSF looks the same.
    doubtful_grain: bool = False
    unchecked: str | None = None  # where the data cannot tell

    def agrees_with(self, other: "PsfVerdict") -> bool:
        """Whether another plane's verdict will do for this one, which may be far sharper."""
        return min(self.widths) > 0.7 * min(other.widths)

    def warning(self, psf: NDArray[Any], image: str) -> str | None:
        """`image` is what to call it."""
        _, y, x = peak = np.unravel_index(psf.argmax(), psf.shape)
        lines = {"in depth": psf[:, y, x], "in the plane": psf[peak[:2]]}
        if self.model_error:
            widths = [
                f"{share:.0%} of its width {where} (a Gaussian σ of {share * _sigma(line):.2g} px)"
                for (where, line), share in zip(lines.items(), self.widths, strict=True)
                if share < 1
            ]
            return (
                f"{image} holds finer detail than this PSF lets through, so the PSF is too wide. "
                f"About {' and '.join(widths)} fits: it was restored with that, and more gently."
            )
        if self.doubtful_grain:
            return (
                f"{image} holds finer grain than this PSF lets through, which was smoothed "
                "away as noise. Unless the image was filtered, resampled or optically "
                "sectioned, the PSF is too wide: try a narrower one."
            )
        if self.unchecked and _sigma(lines[self.unchecked]) > 0.8:  # a narrower one stops nothing
            return (
                f"{image} has so few known pixels {self.unchecked} that the PSF could not be "
                "checked against it. A PSF that is too wide would give sharp, wrong detail."
            )
        return None


def judge(
    samples: Sequence[NDArray[Any]], noise: NoiseModel, psf: NDArray[Any], factor: tuple[int, ...]
) -> PsfVerdict:
    """From (z, y, x) samples of one shape, with NaN for missing pixels."""
    if is_irregular(psf):  # it passes some fine detail well, so the data prove nothing
        return PsfVerdict()
    in_depth: tuple[float, float] | None = _FITS
    if (in_plane := _contradiction(np.concatenate(samples), noise, psf, factor, 1)) is None:
        return PsfVerdict(unchecked="in the plane")
    if len(psf) > 1:
        upright = np.concatenate([sample.swapaxes(0, 1) for sample in samples])
        in_depth = _contradiction(upright, noise, narrowed(psf, (1, in_plane[1])), factor, 0)
    errors, widths = zip(in_depth or _FITS, in_plane, strict=True)
    # Interpolation and demosaicking leave a good part of the noise at a period of five pixels.
    is_wide = noise.spectrum_at(np.r_[0, 0.2], np.r_[0.2, 0]).mean() < 0.35
    is_doubtful = bool(is_wide and noise.sigma > _HARMLESS_GRAIN)
    return PsfVerdict(max(errors), widths, is_doubtful, None if in_depth else "in depth")


def passed_power(psf: NDArray[Any], factor: tuple[int, ...]) -> NDArray[np.float64]:
    """Of a (z, y, x) PSF within a plane, at 33 frequencies from 0 to ½ along y and x."""
    lags = np.pad(_autocorrelation(psf, factor, 1, (32, 32)), [(1, 0)] * 2)
    power = np.abs(fft.rfft2(fft.ifftshift(lags)).real[:33])
    return np.asarray(power / power.max() + 1e-9)


def _sigma(profile: np.ndarray) -> float:
    """Of the Gaussian with the same peak and area."""
    return float(profile.sum() / profile.max() / np.sqrt(2 * np.pi))


def _contradiction(
    planes: NDArray[Any], noise: NoiseModel, psf: NDArray[Any], factor: tuple[int, ...], down: int
) -> tuple[float, float] | None:
    """The model's error, and the share of the PSF's width that fits.

    `planes` lie along the axes `down` and x. None if too few pixels are known to tell.
    """
    # In a window that is not much wider than the blur, only a gross error shows.
    along_x = _autocorrelation(psf, factor, down, (1, 32))[0]
    needed = 16 * along_x.sum() / along_x.max() / 3
    size = np.minimum(planes.shape[1:], int(np.clip(16 * np.ceil(needed / 16), 32, 96)))
    otherwise = None if down and size.min() < min(needed, 64) else _FITS
    if size.min() < _LEAST_SIDE or (blocks := _blocks(planes, size)) is None:
        return None
    bells = [np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 3 for n in size]
    bells = [bell / np.linalg.norm(bell) for bell in bells]
    colour = noise.spectrum_at(fft.fftfreq(size[0])[:, None] * down, fft.rfftfreq(size[1]))
    groups = _strongest_spectra(blocks, np.outer(*bells), noise.variance, colour)
    overlaps = np.outer(*(np.correlate(bell, bell, "full") for bell in bells))

    def misfit(width: float) -> tuple[float, float]:
        narrower = narrowed(psf, (width, 1) if down == 0 else (1, width))
        # What the window shows of a blurred point, leakage included.
        lags = np.pad(_autocorrelation(narrower, factor, down, size) * overlaps, [(1, 0)] * 2)
        passed = fft.rfft2(fft.ifftshift(lags)).real[::2, ::2]
        return max(_misfit(*group, passed / passed.max()) for group in groups)

    if not groups or (found := misfit(1.0))[0] < _CONTRADICTED:
        return otherwise
    width = float(next((w for w in _NARROWER if misfit(w)[0] < 1), _NARROWER[-1]))
    # A regular array of beads can seem a tenth too sharp, and so little does no harm. A slight
    # excess that goes at once, or never, is an error in the noise.
    is_sure = width < 0.85 if found[0] > _CLEARLY else 0.35 < width < 0.65
    # A few blocks allow so much that the width says little, and one clipped spot can sway them.
    if not (is_sure if len(blocks) >= 24 else found[1] > 2 * _HARMLESS):
        return otherwise
    # That width would fit only if the objects were points. Too narrow a PSF invents nothing.
    return found[1], round(0.75 * width, 2)


def _autocorrelation(psf: NDArray[Any], factor: tuple[int, ...], down: int, size: Any) -> _Values:
    """Of a (z, y, x) PSF, at the steps within a block of this size along the axes `down` and x."""
    sides = [size[0] if axis == down else 1 for axis in (0, 1)] + [size[1]]
    lags = [np.arange(1 - n, n) * step for n, step in zip(sides, factor, strict=True)]
    shape = [
        fft.next_fast_len(n + int(lag[-1]), real=True)
        for n, lag in zip(psf.shape, lags, strict=True)
    ]
    whole = fft.irfftn(np.abs(fft.rfftn(psf, shape)) ** 2, shape)
    return np.asarray(whole[np.ix_(*lags)].reshape(-1, len(lags[2])))


def _blocks(planes: NDArray[Any], size: NDArray[Any]) -> NDArray[np.float32] | None:
    """Those with few gaps, which are bridged smoothly. None if gaps spoil nearly all."""
    down, across = size // 3
    planes = planes[:: -(-planes.size // (down * across * 2500))].astype(np.float32)
    gaps = np.isnan(planes)

    def cut(array: NDArray[Any]) -> NDArray[Any]:
        windows = sliding_window_view(array, tuple(size), axis=(1, 2))[:, ::down, ::across]
        return windows.reshape(-1, *size)

    if not gaps.any():
        return cut(planes).copy()
    # A gap beside a known pixel is bridged so well that it counts for a fifth.
    lost = cut(np.maximum(ndimage.minimum_filter(gaps, (1, 3, 3)), gaps / 5)).mean(axis=(1, 2))
    if np.count_nonzero(lost < _MOST_GAPS) < np.clip(0.2 * np.count_nonzero(lost < 1), 1, 12):
        return None
    return cut(_bridged(planes, gaps))[lost < _MOST_GAPS]


def _bridged(planes: NDArray[np.float32], gaps: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Gaps get the values that add least fine detail, so that they cannot accuse the PSF."""
    sums, counts = (
        ndimage.uniform_filter(np.float32(a), (1, 5, 5)) for a in (np.nan_to_num(planes), ~gaps)
    )
    filled = previous = np.where(gaps, sums / np.maximum(counts, 0.01), planes)
    taps = np.array([1, -6, 15, 44, 15, -6, 1]) / 64
    smoothed = separable_filter(y=taps, x=taps)
    for _ in range(30):
        ahead = filled + np.float32(0.7) * (filled - previous)
        previous, filled = filled, np.where(gaps, smoothed(ahead[None])[0], ahead)
    return filled


def _strongest_spectra(
    blocks: NDArray[Any], window: _Values, variance: Callable[[_Values], _Values], colour: _Values
) -> list[tuple[_Values, _Values, float]]:
    """For the few strongest blocks and for the many: their spectrum, the noise's, and their worth.

    The worth is the number of blocks of even noise that would give as steady a spectrum.
    """
    weights = np.square(window).astype(np.float32)
    means = np.einsum("byx,yx->b", blocks, weights)
    blocks -= means[:, None, None]
    squares = np.square(blocks)
    # The window's rim cuts an object short, which gives it fine detail.
    centred = np.einsum("byx,yx->b", squares, weights) > 0.5 * squares.mean(axis=(1, 2))
    centred |= ~centred.any()
    blocks, means = blocks[centred], means[centred]
    transforms = fft.rfft2(blocks * np.sqrt(weights), workers=threads.count())
    power = np.square(transforms.real) + np.square(transforms.imag)
    y, x = np.abs(fft.fftfreq(len(window)))[:, None], fft.rfftfreq(window.shape[1])

    def beyond(frequency: float) -> NDArray[np.float32]:
        band = np.hypot(y, x) > frequency
        return np.asarray(np.einsum("byx,yx->b", power, (band / band.sum()).astype(np.float32)))

    # A hot pixel is as strong in the finest detail as in any other, and so counts as noise.
    power /= np.maximum(variance(means.astype(float)) + 1e-10, beyond(0.55))[:, None, None]
    order = np.argsort(-beyond(0.1), kind="stable")
    counts = {min(max(len(order) // share, 12), len(order)) for share in (40, 4)}
    # What even the weakest blocks hold is noise, whatever its colour, unless it is far too much.
    noise = ndimage.uniform_filter(power[order[len(order) // 2 :]].mean(axis=0), 3)
    noise = noise.clip(colour, 2.5 * colour.clip(0.2))
    spectra = []
    for count in counts:
        some = order[: count : max(count // 12, 1)]
        spread = _spread(variance(blocks[some] + means[some, None, None]), weights)
        spectra.append((power[order[:count]].mean(axis=0, dtype=float), noise, count * spread))
    return [group for group in spectra if group[0].mean() > 4]  # else chosen for their noise


def _spread(variances: _Values, weights: NDArray[np.float32]) -> float:
    """The share of the window that the blocks' noise fills: photon noise lies on the objects."""
    shares = (variances + 1e-10) * weights
    shares /= shares.sum(axis=(1, 2), keepdims=True)
    return float(np.sum(weights**2) / np.sum(shares**2, axis=(1, 2)).mean())


def _misfit(power: _Values, noise: _Values, count: float, passed: _Values) -> tuple[float, float]:
    """The largest ratio of a ring's power to that allowed, and its excess over the contrast."""
    rings = np.digitize(passed, _RINGS)
    rings[np.ix_([-1, 0, 1], [0, 1])] = len(_RINGS) + 1  # taking out the mean has changed these
    rings = rings.ravel()
    sizes = np.bincount(rings)
    used = (sizes >= 4) & (np.arange(len(sizes)) <= len(_RINGS))
    mean, noise, passed = (
        np.bincount(rings, v.ravel())[used] / sizes[used] for v in (power, noise, passed)
    )
    # Blocks overlap, and the window couples neighbouring frequencies.
    tolerance = 3 * np.sqrt(4 / (count * sizes[used]))
    signal = np.maximum(mean - np.minimum(noise, 1), 0)
    most = (signal + tolerance * np.sqrt(2 * mean)) / np.maximum(passed, 1e-12)
    # The coarsest rings are so narrow that a regular array of objects may leave one empty.
    most[passed > 0.1] = np.inf
    allowed = noise * (1 + tolerance) + 1.2 * np.minimum.accumulate(most) * passed
    allowed += _HARMLESS**2 * power.mean()
    stopped = passed < _STOPPED
    if not stopped.any():
        return 0.0, 0.0
    excess = max(float(np.max((mean - allowed)[stopped])), 0)
    return float(np.max((mean / allowed)[stopped])), (excess / power.mean()) ** 0.5
