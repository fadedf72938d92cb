"""How strong and wide the stripes are, and how they fade, measured from the image.

Stripes are what the profiles of different strips have in common in most columns. Medians over
the columns keep a few real lines out of that, so an image without stripes gets no variance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize, sparse

_WIDTHS = (0.0, 1.0, 2.5)  # σ of the stripes' cross-sections, in pixels
_FADES = (np.inf, 0.4, 0.15)  # the lengths over which they change, as shares of the image's
_AGREEMENT = 0.6  # between strips, for wide stripes, which real structure resembles more
_SIGNIFICANCE = 5.5  # neighbouring columns vote alike, so this is about four standard errors
_QUIET, _QUIET_VOTE = 0.4, 0.35  # so many columns must agree, and so well beside all
_NARROWEST_PART = 48  # columns
_FEW_KNOTS = 5
_TRACE = 40.0  # straight, soft lines that are so much stronger explain the sharp ones
_SKEW = 0.12
_UNSEEN = 0.01  # a variance, over that of the noise
_MAD_TO_STD = 1.4826


@dataclass(frozen=True)
class Prior:
    """Covariances between columns, and between knots. `lone` has the variances of single columns
    that stand far out from the others."""

    across: np.ndarray  # by distance, from −reach to reach
    along: np.ndarray
    lone: np.ndarray
    cover: np.ndarray  # the columns that have stripes other than lone ones

    @property
    def is_empty(self) -> bool:
        return not (self.across.any() or self.lone.any())

    @property
    def variance(self) -> float:
        dense = self.across[len(self.across) // 2]
        return float((dense * self.cover.mean() + self.lone.mean()) * self.along.diagonal().mean())

    @property
    def white(self) -> float:
        """The stripes' power at the highest frequency."""
        return float(abs(self.across @ (-1.0) ** np.arange(len(self.across))))

    def modes(self) -> np.ndarray:
        """Orthonormal shapes along a stripe, which hold all that shows of it: (knot, mode)."""
        count = len(self.along)
        centring = np.eye(count) - 1 / count
        powers, shapes = np.linalg.eigh(centring @ self.along @ centring)
        strongest = max(self.across.max(), self.lone.max())
        seen = powers / count > np.clip(_UNSEEN / strongest, 1e-4, 0.01)
        return np.c_[np.full(count, count**-0.5), shapes[:, seen]]

    def covariance(self, modes: np.ndarray) -> sparse.csr_array:
        width, reach = len(self.lone), len(self.across) // 2
        offsets = [d for d in range(-reach, reach + 1) if abs(d) < width and self.across[reach + d]]
        across, cover = sparse.diags_array(self.lone), sparse.diags_array(self.cover * 1.0)
        for offset in offsets:
            pairs = cover @ sparse.eye_array(width, k=offset) @ cover
            across = across + self.across[reach + offset] * pairs
        return sparse.csr_array(sparse.kron(across, modes.T @ self.along @ modes, format="coo"))


def measure_prior(steps: np.ndarray, precision: np.ndarray, knots: int, lone: bool) -> Prior:
    """From the mean step between neighbouring columns in each strip, and its precision."""
    count = len(steps)
    shapes = np.array([_bell(width) for width in _WIDTHS])
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    gains = np.array(
        [[np.sum(np.diff(np.convolve(f, shape)) ** 2) for shape in shapes] for f in FILTERS]
    )
    profiles = [ndimage.correlate1d(steps, f, mode="mirror") for f in FILTERS]
    weights = ndimage.minimum_filter1d(precision, 3)
    envelope = _envelope(profiles[0], weights)
    strengths = np.interp(np.arange(count) + 0.5, np.arange(count + 1), envelope)[:, None]
    bands = [_shared(profile / strengths, weights * strengths**2) for profile in profiles]
    totals, shared = np.array([band[0] for band in bands]), np.array([band[1] for band in bands])
    agreement = shared[:, 0] / np.maximum(totals, 1e-30)

    variances = np.zeros(len(_WIDTHS))
    if agreement[0] > 0 and _persist(profiles[0], weights):
        variances[0] = shared[0, 0] / gains[0, 0]
    excess = shared[:, 0] > 2.5 * variances[0] * gains[:, 0]
    wide = (
        (agreement > _AGREEMENT)
        & excess
        & (np.count_nonzero(weights.any(axis=0)) >= _NARROWEST_PART)
    )
    if knots <= _FEW_KNOTS:  # in a small image, neighbouring strips share the specimen too
        wide &= shared[:, shared.shape[1] // 2 :].mean(axis=1) > _AGREEMENT * totals
    if (
        excess[1]
        and wide[1:].any()
        and _is_even(profiles[1], weights)
        and _persist(profiles[1], weights)
    ):
        used = 3 if wide[2] else 2
        scaled = gains[:used, :used] / shared[:used, :1].clip(1e-3 * shared[1, 0])
        variances[:used] = optimize.nnls(scaled, np.ones(used))[0]
    elif excess[1] and variances[0]:  # fibres, perhaps, which show even in the finest filter
        sheer = ndimage.correlate1d(steps, _SHEER, mode="mirror")
        sure = ndimage.minimum_filter1d(precision, len(_SHEER))
        common = _shared(sheer / strengths, sure * strengths**2)[1][0]
        common /= np.sum(np.convolve(_SHEER, [1, -1]) ** 2)
        is_white = common > 0.1 * variances[0] and _persist(sheer, sure)
        is_white &= bool(agreement[0] > 0.5 * agreement[1])
        is_white &= bool(agreement[1] < _AGREEMENT or shared[1, 0] < _TRACE * common * gains[1, 0])
        variances[0] = min(variances[0], 1.3 * common) if is_white else 0
    across = sum(v * np.convolve(s, s) for v, s in zip(variances, shapes, strict=True))
    along = _fading(shared[int(variances[1:].any())] * variances.any(), count, knots)
    if np.ptp(envelope):  # it is only roughly known, so each stripe may depart from it
        at_knots = np.interp(np.linspace(0, count, knots), np.arange(count + 1), envelope)
        along = np.outer(at_knots, at_knots) * (along + 0.01 * np.eye(knots))
    heights = _lone_columns(steps, precision) if lone else np.zeros(steps.shape[1] + 1)
    return Prior(np.asarray(across), along, heights, np.ones(len(heights), bool))


def in_a_part(steps: np.ndarray, precision: np.ndarray, prior: Prior) -> Prior:
    """The prior of curtains that hang over a part of the width only, if there are such."""
    seen = precision.sum(axis=0) > 0
    profile = np.sum(steps * precision, axis=0) / (precision.sum(axis=0) + 1e-30)
    loudness = np.abs(ndimage.correlate1d(profile, np.diff(_bell(0.7)), mode="mirror"))
    loudness = ndimage.median_filter(loudness, _NARROWEST_PART // 2 | 1, mode="mirror")
    quiet, loud = np.percentile(loudness[seen], [10, 85])
    cover = ndimage.binary_opening(loudness > 0.25 * loud, np.ones(_NARROWEST_PART))
    if loud < 8 * quiet or not 0.2 < cover[seen].mean() < 0.95:
        return prior
    own = measure_prior(steps, precision * cover, len(prior.along), lone=False)
    # Bundles of fibres are as local, but do not run straight from one end to the other.
    runs_through = own.along[0, -1] > 0.6 * own.along.diagonal().max()
    bumps = ndimage.correlate1d(profile, FILTERS[1], mode="mirror")[cover]
    is_bright = _skew(bumps) > 2 * _SKEW or _is_raised(profile, cover)
    if not runs_through or own.variance <= 4 * prior.across.max() or is_bright:
        return prior
    cover = ndimage.maximum_filter1d(np.append(cover, cover[-1]), _NARROWEST_PART // 4)
    return replace(own, lone=prior.lone * ~cover, cover=cover)


def _is_raised(steps: np.ndarray, cover: np.ndarray) -> bool:
    """Whether the covered columns stand on a floor, as fibres do, and not around a mean."""
    levels = np.cumsum(steps)
    floor, ceiling = (
        shape(levels, _NARROWEST_PART) for shape in (ndimage.grey_opening, ndimage.grey_closing)
    )
    ground = np.interp(np.flatnonzero(cover), np.flatnonzero(~cover), levels[~cover])
    return bool(np.mean(np.abs(ground - floor[cover])) < 0.25 * np.mean((ceiling - floor)[cover]))


def _bell(width: float) -> np.ndarray:
    offsets = np.arange(-8, 9)
    return np.exp(-0.5 * (offsets / max(width, 1e-3)) ** 2) * (np.abs(offsets) <= 3.5 * width)


# Of the steps. The first is of a high order, to which what came through a lens is nearly invisible.
FILTERS = [np.array([1.0, -3, 3, -1]), *(np.diff(_bell(width)) for width in _WIDTHS[1:])]


_SHEER = np.array([1.0, -9, 36, -84, 126, -126, 84, -36, 9, -1])


def robust_variance(values: np.ndarray, weights: np.ndarray) -> float:
    """About zero, from a weighted median."""
    sizes = np.abs(values).ravel()
    order = np.argsort(sizes)
    running = np.cumsum(weights.ravel()[order])
    return float(_MAD_TO_STD * sizes[order[np.searchsorted(running, running[-1] / 2)]]) ** 2


def _persist(profiles: np.ndarray, weights: np.ndarray) -> bool:
    """Whether strips that do not touch agree."""
    return agree(profiles[2:], profiles[:-2], np.minimum(weights[2:], weights[:-2]))


def agree(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> bool:
    """Whether profiles have the same sign more than by chance, and all over their width.

    Real lines agree too, but leave quiet ground between them that does not.
    """
    ballots = weights**0.25
    votes = np.sign(first * second) * ballots
    if not votes.sum() > _SIGNIFICANCE * np.linalg.norm(votes):
        return False
    seen = ballots.sum(axis=0)
    sizes = np.sum(ballots * (np.abs(first) + np.abs(second)), axis=0)
    loudness = ndimage.uniform_filter1d(sizes, 7) / (ndimage.uniform_filter1d(seen, 7) + 1e-30)
    quiet = loudness <= np.quantile(loudness, _QUIET, weights=seen, method="inverted_cdf")
    return bool(votes[:, quiet].sum() / seen[quiet].sum() > _QUIET_VOTE * votes.sum() / seen.sum())


def _is_even(profiles: np.ndarray, weights: np.ndarray) -> bool:
    """Wide stripes are everywhere, and no more bright than dark, unlike fibres side by side."""
    seen = weights.sum(axis=0) > 0.2 * np.median(weights.sum(axis=0))
    profile = np.nanmedian(np.where(weights > 0, profiles, np.nan)[:, seen], axis=0)
    low, high = np.percentile(np.abs(profile), [35, 85])
    return bool(high < 5.5 * low and _skew(profile) < _SKEW + 3 / len(profile) ** 0.5)


def _skew(profile: np.ndarray) -> float:
    return float(np.mean(profile**3) / (np.mean(profile**2) ** 1.5 + 1e-30))


def _envelope(profiles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The stripes' relative strength at the strips' borders. It is 1 unless they all fade alike."""
    pairs = zip(profiles[1:], profiles[:-1], np.minimum(weights[1:], weights[:-1]), strict=True)
    sums, gaps = np.array(
        [(robust_variance(a + b, w), robust_variance(a - b, w)) for a, b, w in pairs]
    ).T
    places, even = np.arange(len(profiles) + 1), np.ones(len(profiles) + 1)
    seen = np.count_nonzero(weights[1:] * weights[:-1], axis=1)
    seen = seen > 0.3 * seen.max()
    if seen.sum() < 4 or not (sums > 3 * gaps)[seen].any():
        return even
    strengths = np.sqrt(np.maximum(sums - gaps, 0))
    fit = np.polynomial.Polynomial.fit(places[1:-1][seen], strengths[seen], 2)(places)
    fit = np.maximum(fit / fit.max(), 0.1)
    return fit if fit[1:-1].max() > 1.6 * fit[1:-1].min() else even


def _shared(profiles: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The profiles' variance, and the covariance of those 1, 2, … strips apart."""
    pairs = [
        (profiles[lag:], profiles[:-lag], np.minimum(weights[lag:], weights[:-lag]))
        for lag in range(1, len(profiles) - 1)
    ]
    # Strips that hardly share a column say nothing.
    counts = [np.count_nonzero(both) for *_, both in pairs]
    pairs = pairs[: max(1, len([count for count in counts if count > 0.02 * counts[0]]))]
    first, second, both = pairs[0]
    common, apart = (
        robust_variance(first + second, both) / 4,
        robust_variance(first - second, both) / 4,
    )
    total = common + apart
    return total, np.array([total - robust_variance(a - b, w) / 2 for a, b, w in pairs])


def _fading(shared: np.ndarray, strips: int, knots: int) -> np.ndarray:
    """The correlation between knots that fits the covariances between strips."""

    def correlations(lags: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (lags[..., None] / strips / np.array(_FADES)) ** 2)

    shares = np.eye(len(_FADES))[0]
    if shared[0] > 0:
        shares = optimize.nnls(correlations(np.arange(len(shared)) + 1), shared / shared[0])[0]
    shares = shares if shares.any() else np.eye(len(_FADES))[-1]
    places = np.linspace(0, strips, knots)
    return correlations(places[:, None] - places) @ shares


def _lone_columns(steps: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The squared height of each column or pair that has sheer sides along most of its length."""
    total = np.maximum(precision.sum(axis=0), 1e-30)
    plain = np.sum(steps * precision, axis=0) / total
    steps = steps - ndimage.median_filter(steps, (1, 7), mode="mirror")
    # The median leaves out a line that crosses only some of the strips.
    order = np.argsort(steps, axis=0)
    running = np.cumsum(np.take_along_axis(precision + 1e-30, order, 0) ** 0.5, axis=0)
    middle = (running >= running[-1] / 2).argmax(axis=0)
    jumps = np.take_along_axis(steps, order, 0)[middle, np.arange(steps.shape[1])]
    spread = np.sqrt(np.maximum(robust_variance(jumps, total), 1 / total))

    lone = np.zeros(len(jumps) + 1)
    padded, doubt = np.pad(jumps, 3), np.pad(spread, 3, mode="edge")
    for width in (1, 2):
        for first in np.flatnonzero(np.abs(jumps[:-width]) > 4 * spread[:-width]):
            before, up, *_, down, after = padded[first + 2 : first + width + 5]
            heights = np.cumsum(jumps[first : first + width + 1])
            height, slack = min(abs(up), abs(down)), 2 * doubt[first + 3]
            shoulders = min(before * np.sign(up), after * np.sign(down))  # a fibre has two
            closes = abs(heights[-1]) < 0.25 * height + slack and height > 2 * slack
            if closes and shoulders < min(0.12 * height, 0.03 * height + slack):
                lone[first + 1 : first + width + 1] = heights[:-1]
    return (lone * _are_sheer(lone, plain)) ** 2


def _are_sheer(heights: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Whether the finest detail of each is in the steps. Taking out their slope sharpens fibres."""
    expected, seen = (
        ndimage.correlate1d(np.append(0, one), _SHEER, mode="reflect")
        for one in (np.diff(heights), steps)
    )
    own, missing = (ndimage.uniform_filter1d(expected * a, 5) for a in (expected, expected - seen))
    return missing < 0.4 * own
