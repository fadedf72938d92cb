"""A PSF from the blurred image itself.

A specimen's power falls with the frequency as a power law, and a PSF makes it fall ever faster.
So `power law × OTF² + noise` is fitted to the finest detail that stands out from the noise.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from napari_kreg.image.windows import Window, middle
from napari_kreg.psf.common import check_one_channel, checked_lengths
from napari_kreg.psf.models import gaussian
from napari_kreg.psf.optics import Optics
from napari_kreg.psf.sizes import widths

_LEAST_SIDE, _LEAST_DEPTH = 32, 8
_MOST_SIDE, _MOST_PIXELS = 1024, 1 << 22
_WIDEST_EDGE = 0.035  # in cycles a pixel: anything smoother may as well be the specimen

_FITTED = (0.4, 1.6)  # the rings, as multiples of the last one that has a signal
_COMPARED_FROM = 0.1  # the kinds of PSF differ in coarser rings too
_LAW_ERROR = 0.25  # how far a specimen's power strays from a power law
_SURENESS = 0.8  # the chance that the true PSF is no narrower than the one chosen
_GAUSSIAN_LEAD = 4.0  # in χ²: without it, the blur is taken for a lens's
# Soft objects pass for blur, so they are granted this much of the fall in the logarithm of the
# power, up to the last ring with a signal. In a dim image that is much of the whole fall.
_SOFTNESS = 1.5
_SIGMA_TIMES_CUT_OFF = 0.42  # of a Gaussian that is as wide as a lens's PSF
_MOST_ELONGATION = 8.0  # the cut-off in the plane, over that along z
# Other apertures give nearly the same shapes, stretched.
_LENS = Optics(na=1.0, wavelength=1.0)
_CONFOCAL = Optics(na=1.0, wavelength=1.0, modality="confocal")
# Along z, an OTF stays strong until close to its cut-off, so more of its band shows in an image.
_SEEN_ASPECT = {"lens": 1.4, "confocal": 1.5, "gaussian": 1.0}
_NARROWER_IN_HAZE = 1.2  # haze steepens the spectrum too
_NAMES = {"lens": "a lens's PSF", "confocal": "a confocal PSF", "gaussian": "a Gaussian"}
_UNTOLD, _UNTOLD_SIGMA = "none that the image could tell", 0.5
_FILLING_STEPS = 20
_RING = 1.07  # each is this much finer than the last
_LEAST_NOISE = 1e-9  # of the strongest power: windows leak about as much


class Estimate(NamedTuple):
    psf: np.ndarray
    words: str  # what was found
    doubt: str | None = None  # why the image cannot tell


def estimate(image: ArrayLike, *, spacing: Sequence[float] | None = None) -> np.ndarray:
    """Find the PSF of an image or a stack from its finest detail. It errs on the narrow side.

    The optics or a bead are better, if you have them. Objects that are all soft and of one size
    look like blurred points to any such method.

    Parameters
    ----------
    image
        One channel, as (y, x) or (z, y, x). Of a large one, only the middle is read. An
        xarray from `kreg.read` brings its own spacing, and of its frames the middle one is taken.
    spacing
        The pixel size along each axis, if known. It limits how long the PSF can be along z.
        Without it, the width along z comes from the stack alone.

    Returns
    -------
    ndarray
        The PSF, with a sum of 1: a lens's or a Gaussian. That of a hazy stack has its whole cone.

    Warns
    -----
    UserWarning
        If the image cannot tell. The PSF is then so narrow that `deblur` mostly removes noise.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> rng = np.random.default_rng(0)
    >>> image = rng.poisson(gaussian_filter(1e5 * (rng.random((128, 128)) < 0.01), 2.0) + 10)
    >>> round(widths(estimate(image))[0])  # the truth is 4.7
    4
    """
    if hasattr(image, "coords"):
        image, steps = _of_xarray(image)
        spacing = steps if spacing is None else spacing
    found = estimate_in_words(image, spacing)
    if found.doubt:
        warnings.warn(found.doubt, stacklevel=2)
    return found.psf


def _of_xarray(image: Any) -> tuple[Any, list[float] | None]:
    """The middle frame of what `kreg.read` gives, and its pixel size if that is known."""
    letters = {dim: str(dim).upper() for dim in image.dims}
    for dim, letter in letters.items():
        if letter in ("C", "S") and image.sizes[dim] > 1:
            raise ValueError(f"Each channel has its own PSF: give one, as image.isel({dim}=0).")
    apart = [dim for dim, letter in letters.items() if letter in ("T", "C", "S")]
    image = image.isel({dim: image.sizes[dim] // 2 for dim in apart})
    along = [image[dim] for dim in image.dims]
    is_known = all(one.size > 1 and one.attrs.get("units") == "µm" for one in along)
    return image.data, [abs(float(one[1] - one[0])) for one in along] if is_known else None


def middle_of(shape: Sequence[int]) -> Window:
    """The part of an image or a stack that is looked at."""
    depth = min(math.prod(shape[:-2]), 64)
    side = min(_MOST_SIDE, math.isqrt(_MOST_PIXELS // depth))
    return middle(shape, [depth, side, side][-len(shape) :])


def estimate_in_words(image: Any, spacing: Sequence[float] | None = None) -> Estimate:
    """As `estimate`, with its doubt returned and not raised."""
    stack, shape = _checked(image)
    steps = None if spacing is None else checked_lengths("spacing", np.atleast_1d(spacing).tolist())
    if steps is not None and len(steps) not in (1, len(shape)):
        raise ValueError(f"spacing has {len(steps)} entries for {len(shape)} axes: give one each.")

    def untold(reason: str) -> Estimate:
        narrow = gaussian([0.0] * (len(shape) - 2) + [_UNTOLD_SIGMA] * 2)
        doubt = (
            f"The image cannot tell its PSF, because {reason}. A very narrow one was taken, which "
            "does little more than remove noise: give the optics, a bead or a width."
        )
        return Estimate(narrow, _UNTOLD, doubt)

    if min(stack.shape[1:]) < _LEAST_SIDE:
        return untold("it is too small")
    edge = Spectrum.of(stack).edge() if np.ptp(stack) else 0.0
    if edge < max(_WIDEST_EDGE, 7 / min(stack.shape[1:])):
        return untold("no fine detail stands out from its noise")
    spectrum = Spectrum.of(stack, _where_detail_is(stack, 0.6 * edge))
    is_deep = len(stack) >= _LEAST_DEPTH
    kinds = ["lens", "gaussian"]
    if is_deep and not _is_hazy(spectrum):
        kinds[0] = "confocal"
    # Haze needs a PSF with a cone, whichever suits the finest detail.
    errors = [_cut_off(spectrum, _OTFS[kind], _COMPARED_FROM, 0.0)[1] for kind in kinds]
    is_gaussian = errors[1] < errors[0] - _GAUSSIAN_LEAD and (kinds[0], is_deep) != ("lens", True)
    kind = kinds[is_gaussian]
    cut_off = _cut_off(spectrum, _OTFS[kind], _FITTED[0], _SOFTNESS)[0]
    if not math.isfinite(cut_off):
        return untold("its detail fades no faster than that of soft objects may")

    doubt, aspect = None, math.inf
    if is_deep:
        aspect = _aspect(spectrum, hazy=kind == "lens") / _SEEN_ASPECT[kind]
        cut_off *= _NARROWER_IN_HAZE if kind == "lens" else 1
        if steps is not None and len(steps) == 3:
            aspect = max(aspect, steps[0] / steps[2] / _MOST_ELONGATION)
    elif len(stack) > 1:
        doubt = "The stack has too few planes to tell its blur along z, which is left as it is."
    psf = _psf(kind, cut_off, aspect, shape)
    return Estimate(psf, _in_words(psf, kind), doubt)


def median(estimates: Sequence[Estimate]) -> Estimate:
    """The middle one in width, or the narrower of two. An image that cannot tell has no vote."""
    told = [one for one in estimates if one.words != _UNTOLD] or estimates
    found = sorted(told, key=lambda one: widths(one.psf)[-1])[(len(told) - 1) // 2]
    return found._replace(words=f"{found.words}, from {len(told)} of {len(estimates)} files")


def _checked(image: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """The middle as a (z, y, x) stack without gaps, and the whole shape."""
    array = image if hasattr(image, "shape") else np.asarray(image)
    check_one_channel(array)
    part = np.ma.filled(np.asanyarray(array[middle_of(array.shape)]).astype(float), np.nan)
    stack = part.reshape(-1, *part.shape[-2:])
    if not (known := np.isfinite(stack)).any():
        raise ValueError("image has no finite pixels to estimate a PSF from.")
    if not known.all():
        nearest = ndimage.distance_transform_edt(
            ~known, return_distances=False, return_indices=True
        )
        stack = stack[tuple(nearest)]
        for _ in range(_FILLING_STEPS):  # a rough fill would pass for fine detail
            once = ndimage.gaussian_filter(stack, (0, 1.3, 1.3))
            stack = np.where(known, stack, 2 * once - ndimage.gaussian_filter(once, (0, 1.3, 1.3)))
    return stack, tuple(array.shape)


class Spectrum(NamedTuple):
    """An image's `power`, as [frequency along z, ring], in cycles for each pixel or plane."""

    axial: np.ndarray
    lateral: np.ndarray
    power: np.ndarray
    counts: np.ndarray  # of the independent values in each mean
    noise: np.ndarray  # for each frequency along z: a camera's fixed pattern has but one

    @classmethod
    def of(cls, stack: np.ndarray, weights: np.ndarray | float = 1.0) -> Spectrum:
        """Of a (z, y, x) stack, whose pixels count by their `weights`."""
        window = weights * functools.reduce(
            np.multiply.outer, map(_fade, stack.shape, (1, 0.4, 0.4))
        )
        # Without the broadest shapes, whose power would leak into all the rest.
        detail = _levelled(stack)
        detail -= _smoothed(detail, min(stack.shape[1:]) / 8)
        power = np.square(np.abs(fft.rfftn(detail * window))) / np.sum(window**2)
        depth, height, width = stack.shape
        radii = np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width)).ravel()
        least = 2.5 / min(height, width)
        rings = np.floor(np.log(np.maximum(radii / least, 0.5)) / np.log(_RING)).astype(int)
        # Cameras leave stripes, whose power lies on the axes.
        rings.reshape(height, -1)[0] = rings.reshape(height, -1)[:, 0] = -1
        ring = np.unique(np.maximum(rings, -1), return_inverse=True)[1]
        sizes = np.bincount(ring)
        means = np.array([np.bincount(ring, plane.ravel()) for plane in power]) / sizes
        planes = np.arange(depth // 2 + 1)
        means = (means[planes] + means[-planes])[:, 1:] / 2
        lateral = (np.bincount(ring, radii) / sizes)[1:]
        filled = np.sum(window**2) ** 2 / np.sum(window**4) / window.size
        counts = np.outer(np.where(planes, 2, 1), sizes[1:] * filled)
        fine = lateral > 0.42
        noise = np.average(means[:, fine], axis=1, weights=sizes[1:][fine])[:, None]
        return cls(planes / depth, lateral, means, counts, noise.clip(_LEAST_NOISE * means.max()))

    def signal(self) -> np.ndarray:
        """Where the power clearly exceeds the noise's."""
        return self.power > self.noise * (1.15 + 4 / np.sqrt(self.counts))

    def edge(self) -> float:
        """The frequency in the plane up to which there is a signal; 0 if there is none."""
        seen = ndimage.median_filter(self.signal().any(axis=0), 3, mode="nearest")
        return float(self.lateral[seen].max(initial=0))


def _where_detail_is(stack: np.ndarray, frequency: float) -> np.ndarray:
    """Smooth weights for the plane, which favour the objects that are sharpest at this scale."""
    sigma = 0.25 / frequency
    band = ndimage.gaussian_laplace(stack.mean(axis=0), sigma)
    strength = _smoothed(np.square(band), 12 * sigma).clip(0)
    return np.sqrt(strength / (strength.max() or 1) + 0.01)


def _levelled(stack: np.ndarray) -> np.ndarray:
    """Each plane without its tilt."""
    for ramp in np.ix_(*(np.linspace(-1, 1, n) for n in stack.shape[1:])):
        stack = stack - ramp * np.mean(stack * ramp, axis=(1, 2), keepdims=True) / np.mean(ramp**2)
    return stack


def _smoothed(values: np.ndarray, sigma: float) -> np.ndarray:
    """In the plane. Three boxes are nearly a Gaussian, and take no longer for being wide."""
    for _ in range(3):
        values = ndimage.uniform_filter(values, 2 * round(sigma) + 1, axes=(-2, -1))
    return values


def _fade(length: int, share: float) -> np.ndarray:
    """Tukey's window."""
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_end / (share * length / 2), 1)) ** 2


def _lens(frequency: np.ndarray) -> np.ndarray:
    """The OTF of a round pupil, whose cut-off is at 1."""
    passed = np.minimum(frequency, 1)
    return 2 / np.pi * (np.arccos(passed) - passed * np.sqrt(1 - passed**2))


def _bell(frequency: np.ndarray) -> np.ndarray:
    return np.exp(-2 * np.square(np.pi * _SIGMA_TIMES_CUT_OFF * frequency))


def _confocal(frequency: np.ndarray) -> np.ndarray:
    """Of planes that are summed along z. It reaches beyond the lens's cut-off, but faintly."""
    return np.interp(frequency, np.arange(129) / 32, _confocal_table(), right=0)


@functools.cache
def _confocal_table() -> np.ndarray:
    line = _CONFOCAL.sampled((0.5, 1 / 16, 1 / 16), (17, 97, 97)).sum(axis=(0, 1))
    return np.abs(np.fft.rfft(line, 256)).clip(1e-4)


_OTFS = {"lens": _lens, "confocal": _confocal, "gaussian": _bell}


def _cut_off(
    spectrum: Spectrum, otf: Callable[[np.ndarray], np.ndarray], first: float, softness: float
) -> tuple[float, float]:
    """One that is likely high enough, or infinity if no blur shows; and the best fit's χ²."""
    edge = spectrum.edge()
    used = (spectrum.lateral > first * edge) & (spectrum.lateral < _FITTED[1] * edge)
    if np.count_nonzero(used) < 6:
        return math.inf, math.inf
    k, power = spectrum.lateral[used], spectrum.power[0, used] / spectrum.noise[0]
    signal = np.maximum(power - 1, 0)
    weights = 1 / (1 / spectrum.counts[0, used] + np.square(_LAW_ERROR * signal / power))
    cut_offs = edge * np.geomspace(0.6, 4, 112)
    laws = [
        np.hypot(k, knee * edge) ** -slope for slope in np.arange(0, 5, 0.33) for knee in (0, 0.3)
    ]
    # As [cut-off, law, ring]. Each is scaled to the data by Gauss and Newton's method.
    passed = np.square(otf(k / cut_offs[:, None])) * np.exp(-softness * np.square(k / edge))
    models = passed[:, None] * laws
    models *= (signal[:3].sum() + 1e-9) / (models[..., :3].sum(axis=-1, keepdims=True) + 1e-30)
    for _ in range(6):
        share, error = models / (models + 1), np.log(power / (models + 1))
        step = np.sum(weights * share * error, -1) / (np.sum(weights * share**2, -1) + 1e-30)
        models *= np.exp(np.clip(step, -2, 2))[..., None]
    squares = np.sum(weights * np.square(np.log(power / (models + 1))), axis=-1)
    chances = np.cumsum(np.exp((squares.min() - squares) / 2).sum(axis=1))
    found = float(cut_offs[np.searchsorted(chances, _SURENESS * chances[-1])])
    return found if found < 2.8 * edge else math.inf, float(squares.min())


def _is_hazy(spectrum: Spectrum) -> bool:
    """Whether broad shapes change less along z than finer ones, which only a wide field does."""
    ring = spectrum.lateral / spectrum.edge()
    broad, middling = ring < max(0.09, ring[0] * 1.01), (ring > 0.35) & (ring < 0.6)
    last = _last_axial(spectrum, middling)
    rows = slice(max(round(0.7 * last), 1), max(round(0.85 * last), 1) + 1)
    power = (spectrum.power - spectrum.noise)[rows]
    ratios = power[:, broad].mean(axis=1) / np.maximum(power[:, middling].mean(axis=1), 1e-30)
    return bool(last > 2 and np.mean(ratios) < 0.7)


def _last_axial(spectrum: Spectrum, rings: np.ndarray) -> int:
    """The last frequency along z up to which these rings have a signal."""
    seen = spectrum.signal()[:, rings].mean(axis=1) >= 0.5
    return int(np.argmin(np.r_[seen, False])) - 1


def _aspect(spectrum: Spectrum, *, hazy: bool) -> float:
    """The PSF's cut-off along z, over that in the plane."""
    edge = spectrum.edge()
    ring = spectrum.lateral / edge
    rings = (ring > 0.35) & (ring < 0.6) if hazy else (ring > 0.15) & (ring < 0.35)
    last = max(_last_axial(spectrum, rings), 1)
    # The ring that is as faint as the last of these. It is the edge, unless planes lie far apart.
    alike = spectrum.power[0] > np.mean(spectrum.power[last, rings])
    axial = spectrum.axial[last] + spectrum.axial[1] / 2
    return float(axial / spectrum.lateral[alike].max(initial=0.3 * edge))


def _psf(kind: str, cut_off: float, aspect: float, shape: tuple[int, ...]) -> np.ndarray:
    if kind == "gaussian":
        sigma = _SIGMA_TIMES_CUT_OFF / cut_off
        return gaussian([sigma / aspect, sigma, sigma][-len(shape) :])
    step, pixel = np.multiply(_LENS.nyquist(), (2 * cut_off * aspect, 2 * cut_off))
    if kind == "confocal":
        return _CONFOCAL.sampled((step, pixel, pixel))
    if math.isinf(aspect):
        side = 2 * min(math.ceil(12 / cut_off), 48) + 1
        plane = _LENS.sampled((pixel, pixel), (side, side))
        return plane[None] if len(shape) == 3 else plane
    side = 2 * min(max(shape[1:]) // 2, 96) + 1
    return _LENS.sampled((step, pixel, pixel), (2 * min(shape[0], 100) - 1, side, side))


def _in_words(psf: np.ndarray, kind: str) -> str:
    *deep, _, wide = widths(psf)
    name = _NAMES[kind]
    if deep and math.isfinite(deep[0]):
        name = "a wide field's PSF with its haze" if kind == "lens" else name
        return f"{name}, {wide:.2g} pixels wide and {deep[0]:.2g} planes deep at half its height"
    return f"{name}, {wide:.2g} pixels wide at half its height"
