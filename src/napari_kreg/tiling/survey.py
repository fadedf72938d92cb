"""A plane's intensity range and noise, estimated once from a sample so that tiles agree."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from napari_kreg.noise import Asked, NoiseModel, find_model
from napari_kreg.options import PoissonGaussian
from napari_kreg.runtime.lattice import Triple
from napari_kreg.tiling.job import Job, Noise, Plane, Window
from napari_kreg.tuning import LEAST_NOISE, Settings, Traits, automatic_settings

_SAMPLE_PIXELS = 1 << 18
_RANKED_PIXELS = 1 << 15  # enough for percentiles


@dataclass(frozen=True)
class Levels:
    """The core works on `(value − centre) / scale`, for each channel."""

    centre: NDArray[np.float64]
    scale: NDArray[np.float64]

    @classmethod
    def of(cls, channels: Sequence[NDArray[np.float64]]) -> "Levels":
        """The median and a robust range of each channel's values."""
        rows = []
        for values in channels:
            some = values[:: (len(values) // _RANKED_PIXELS) | 1]
            low, centre, high = np.percentile(some, [0.5, 50, 99.5])
            # The second term serves a few bright spots on an empty background.
            scale = max(high - low, np.ptp(values) * (1e-2 if high > low else 1.0)) or 1.0
            rows.append((centre, scale))
        return cls(*np.transpose(rows).reshape(2, -1, 1, 1, 1))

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
    DESCRIBED: ClassVar = (
        "noise", "noise_kind", "noise_correlated", "noise_model", "noise_description",
        "dark_level", "psf_width_used", "intensity_range",
    )  # fmt: skip

    levels: Levels
    models: tuple[NoiseModel, ...]  # of each channel, in the core's units
    guide_levels: Levels | None
    known: float = 1.0  # the share of the pixels that is not missing
    mosaic: bool = False  # whether the channels miss different pixels

    @property
    def core_noise(self) -> float:
        """One figure for all channels, in the core's units."""
        return float(np.exp(np.mean([np.log(max(m.level, LEAST_NOISE)) for m in self.models])))

    def in_user_units(self) -> list[NoiseModel]:
        units = zip(self.levels.centre.flat, self.levels.scale.flat, strict=True)
        return [
            m.in_units(float(c), float(s)) for m, (c, s) in zip(self.models, units, strict=True)
        ]

    def settings(self, job: Job) -> Settings:
        rough = self.guide_levels is not None
        traits = Traits(self.core_noise, self.known, rough_guide=rough, mosaic=self.mosaic)
        if job.psfs:
            traits = traits._replace(sharpness=float(np.mean([np.sum(p**2) for p in job.psfs])))
        return automatic_settings(job.choices, traits)

    def describe(self) -> dict[str, Any]:
        def plain(values: list[Any]) -> Any:
            return values[0] if len(values) == 1 else values

        models, camera = self.in_user_units(), None
        if any(model.gain is not None for model in models):
            keys = ("gain", "offset", "read_noise")
            camera = {
                key: plain([None if m.gain is None else getattr(m, key) for m in models])
                for key in keys
            }
        return {
            "noise": plain([model.level for model in models]),
            "noise_kind": plain(["white" if m.gain is None else "photon" for m in models]),
            "noise_correlated": plain([model.correlation > 1 for model in models]),
            "noise_model": camera,
            "noise_description": plain([model.in_words() for model in models]),
            "dark_level": plain([model.dark for model in models]),
            "psf_width_used": plain([list(model.fitting_widths) for model in models]),
            "intensity_range": plain(self.levels.scale.ravel().tolist()),
        }


def sample_windows(size: Triple) -> list[Window]:
    """The whole of a small plane, or sixteen windows spread over a large one."""
    depth, height, width = size
    if depth * height * width <= 1.5 * _SAMPLE_PIXELS:
        return [(slice(0, depth), slice(0, height), slice(0, width))]
    side = 128 if depth == 1 else 64  # in a volume, deep enough to show the blur along z
    tall, wide = min(height, side), min(width, side)
    deep = int(np.clip(_SAMPLE_PIXELS // (16 * tall * wide), min(depth, 12), depth))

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

    models = []
    for index, parts in enumerate(channels):
        centre, scale = float(levels.centre.flat[index]), float(levels.scale.flat[index])
        psf = job.psfs[index % len(job.psfs)] if job.psfs else None
        most = 1000 if job.choices.goal == "fill" else 4000  # a fill hardly depends on the noise
        scaled = [np.clip((part - centre) / scale, -1e9, 1e9) for part in parts]
        asked = _in_core_units(job.noise, index, centre, scale)
        models.append(find_model(scaled, asked, psf, job.factor, most))
    share = sum(map(len, known)) / sum(block.size for block in blocks)
    mosaic = any((np.isnan(block[1:]) != np.isnan(block[0])).any() for block in blocks)
    return Survey(levels, tuple(models), guide_levels(samples), share, mosaic)


def _in_core_units(noise: Noise, channel: int, centre: float, scale: float) -> Asked:
    if isinstance(noise, tuple):
        return noise[channel % len(noise)] / scale
    if not isinstance(noise, PoissonGaussian):
        return noise
    return PoissonGaussian(
        None if noise.gain is None else noise.gain / scale,
        None if noise.offset is None else (noise.offset - centre) / scale,
        None if noise.read_noise is None else noise.read_noise / scale,
    )


def guide_levels(samples: Sequence[Plane]) -> Levels | None:
    guides = [sample.guide for sample in samples if sample.guide is not None]
    if not guides:
        return None
    channels = [np.concatenate([g[c].ravel() for g in guides]) for c in range(len(guides[0]))]
    return Levels.of([np.nan_to_num(values.astype(float)) for values in channels])
