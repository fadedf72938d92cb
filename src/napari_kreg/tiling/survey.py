"""A plane's intensity range and noise, estimated once from a sample so that tiles agree."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg import noise as estimators
from napari_kreg.options import PoissonGaussian
from napari_kreg.runtime.lattice import Triple
from napari_kreg.tiling.job import Job, Plane, Window
from napari_kreg.tuning import LEAST_NOISE, Settings, Traits, automatic_settings

_SAMPLE_PIXELS = 1 << 18
_RANKED_PIXELS = 1 << 15  # enough for percentiles


@dataclass(frozen=True)
class Levels:
    """The core works on `(value − centre) / scale`, for each channel."""

    centre: NDArray[np.float64]
    scale: NDArray[np.float64]
    # Where the median lies in the range, from 0 to 1: near 0 on a dark background.
    position: NDArray[np.float64] = field(default_factory=lambda: np.full((1, 1, 1, 1), 0.5))

    @classmethod
    def of(cls, channels: Sequence[NDArray[np.float64]]) -> "Levels":
        """The median and a robust range of each channel's values."""
        rows = []
        for values in channels:
            some = values[:: (len(values) // _RANKED_PIXELS) | 1]
            low, centre, high = np.percentile(some, [0.5, 50, 99.5])
            # The second term serves a few bright spots on an empty background.
            scale = max(high - low, np.ptp(values) * (1e-2 if high > low else 1.0)) or 1.0
            rows.append((centre, scale, (centre - low) / (high - low) if high > low else 0.5))
        return cls(*np.transpose(rows).reshape(3, -1, 1, 1, 1))

    def to_core(self, values: NDArray[Any], missing: NDArray[np.bool_]) -> NDArray[np.float32]:
        normalised = np.where(missing, self.centre, np.ma.getdata(values)).astype(float, copy=False)
        normalised -= self.centre
        normalised /= self.scale
        # Only an outlier that the sample missed is this far out. Its square must fit a float32.
        return np.clip(normalised, -1e9, 1e9, out=normalised).astype(np.float32, order="C")

    def to_user(self, values: NDArray[np.float32]) -> NDArray[np.float64]:
        result = values * self.scale
        result += self.centre
        return result


@dataclass(frozen=True)
class Survey:
    levels: Levels
    noise: NDArray[np.float64]  # each channel's typical standard deviation, in its own units
    photons: tuple[PoissonGaussian, ...] | None
    guide_levels: Levels | None
    known: float = 1.0  # the share of the pixels that is not missing
    mosaic: bool = False  # whether the channels miss different pixels

    @property
    def channel_noise(self) -> NDArray[np.float64]:
        """In the core's units."""
        return np.maximum(self.noise.reshape(-1, 1, 1, 1) / self.levels.scale, LEAST_NOISE)

    @property
    def core_noise(self) -> float:
        """One figure for all channels, in the core's units."""
        return float(np.exp(np.mean(np.log(self.channel_noise))))

    def settings(self, job: Job) -> Settings:
        rough = self.mosaic or self.guide_levels is not None
        traits = Traits(self.core_noise, self.known, rough_guide=rough)
        if job.psfs:
            traits = traits._replace(sharpness=float(np.mean([np.sum(p**2) for p in job.psfs])))
        return automatic_settings(job.choices, traits)

    def describe(self) -> dict[str, Any]:
        def plain(values: list[Any]) -> Any:
            return values[0] if len(values) == 1 else values

        model = None
        if self.photons is not None:
            fits = [asdict(fit) for fit in self.photons]
            model = {key: plain([fit[key] for fit in fits]) for key in fits[0]}
        return {
            "noise": plain(self.noise.tolist()),
            "noise_model": model,
            "intensity_range": plain(self.levels.scale.ravel().tolist()),
        }


def sample_windows(size: Triple) -> list[Window]:
    """The whole of a small plane, or sixteen windows spread over a large one."""
    depth, height, width = size
    if depth * height * width <= 1.5 * _SAMPLE_PIXELS:
        return [(slice(0, depth), slice(0, height), slice(0, width))]
    tall, wide = min(height, 128), min(width, 128)
    deep = int(np.clip(_SAMPLE_PIXELS // (16 * tall * wide), 1, depth))

    def span(place: float, length: int, full: int) -> slice:
        start = int(np.clip(place * full - length / 2, 0, full - length))
        return slice(start, start + length)

    return [
        (
            span((index * 7 % 16 + 0.5) / 16, deep, depth),
            span((row + 0.5) / 4, tall, height),
            span((column + 0.5) / 4, wide, width),
        )
        for index, (row, column) in enumerate(itertools.product(range(4), repeat=2))
    ]


def survey_plane(plane: Plane, job: Job) -> Survey | None:
    """Survey a plane held in memory. None if a channel has no known pixel."""
    size = plane.image.shape[1:]
    windows = sample_windows((size[0], size[1], size[2]))
    found = survey([plane.crop(window, job.factor) for window in windows], job, whole=False)
    return found or survey([plane], job, whole=True)


def survey(samples: Sequence[Plane], job: Job, *, whole: bool) -> Survey | None:
    """None if the samples do not tell: a channel is all missing, or constant in a mere sample."""
    blocks = [
        np.where(sample.missing(), np.nan, np.ma.getdata(sample.image)).astype(float, copy=False)
        for sample in samples
    ]
    channels = list(zip(*blocks, strict=True))
    known = [np.concatenate([part[np.isfinite(part)] for part in parts]) for parts in channels]
    if any(len(values) == 0 or not (whole or np.ptp(values)) for values in known):
        return None
    levels = Levels.of(known)

    photons = None
    if isinstance(job.noise, tuple):
        noise = np.resize(job.noise, len(channels)).astype(float)
    else:
        most = 600 if job.choices.goal == "fill" else 2000  # a fill hardly depends on the noise
        fits = [
            estimators.fit_blocks(parts, float(centre), float(scale), most)
            for parts, centre, scale in zip(
                channels, levels.centre.flat, levels.scale.flat, strict=True
            )
        ]
        if job.noise is None:
            deblurring = job.psfs and job.factor == (1, 1, 1)
            estimate = estimators.average_noise if deblurring else estimators.white_noise
            noise = np.array([estimate(fit) for fit in fits])
        else:
            photons = tuple(estimators.photon_noise(fit, job.noise) for fit in fits)
            means = [values.mean() for values in known]
            noise = np.sqrt(list(map(estimators.photon_variance, photons, means)))
    share = sum(map(len, known)) / sum(block.size for block in blocks)
    mosaic = any((np.isnan(block[1:]) != np.isnan(block[0])).any() for block in blocks)
    return Survey(levels, noise, photons, guide_levels(samples), share, mosaic)


def guide_levels(samples: Sequence[Plane]) -> Levels | None:
    guides = [sample.guide for sample in samples if sample.guide is not None]
    if not guides:
        return None
    channels = [np.concatenate([g[c].ravel() for g in guides]) for c in range(len(guides[0]))]
    return Levels.of([np.nan_to_num(values.astype(float)) for values in channels])
