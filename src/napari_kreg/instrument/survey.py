"""What a plane shows of its instrument. It is found once, from a sample, so that tiles agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.image.windows import Window
from napari_kreg.instrument import Instrument, encodings
from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.no_data import find_no_data
from napari_kreg.instrument.noise import NoiseModel, Sample, find_model
from napari_kreg.instrument.plane import Plane, Units
from napari_kreg.instrument.psf_verdict import PsfVerdict, judge, passed_power
from napari_kreg.instrument.saturation import without_saturation
from napari_kreg.runtime.lattice import Triple

ABSURD = 1e6  # times the image's own values: no noise is so large
_LEAST_INTACT = 500  # pixels whose neighbours were measured too
_WRAPPED = (
    "The image seems to be a wrapped phase or angle, whose jumps are taken for edges: unwrap it "
    "first, or restore its sine and cosine."
)
_ENLARGED_MOSAIC = (
    "The image is a raw colour mosaic, whose pattern is taken for detail: split it into its "
    "colours first."
)


@dataclass(frozen=True)
class Survey:
    DESCRIBED: ClassVar = (
        "noise", "noise_kind", "noise_correlated", "noise_model", "noise_description",
        "dark_level", "psf_width_used", "intensity_range", "no_data",
    )  # fmt: skip

    units: Units
    models: tuple[NoiseModel, ...]  # of each channel, in the core's units
    guide_units: Units | None
    verdicts: tuple[PsfVerdict, ...] = ()  # of each channel, if there is a PSF
    size: Triple = (1, 1, 1)  # of the plane
    known: float = 1.0  # the share of the pixels that is not missing
    mosaic: bool = False  # whether the channels miss different pixels
    no_data: frozenset[float] = frozenset()  # in the user's units
    by_colour: bool = False  # whether each of the 2 × 2 sites is an image of its own
    remark: str | None = None
    is_partial: bool = False  # whether parts of the plane were not even glanced at
    span: float = 1.0  # from the least value to the highest, in the core's units

    def in_user_units(self) -> list[NoiseModel]:
        pairs = zip(self.units.centre.flat, self.units.scale.flat, strict=True)
        return [
            m.in_units(float(c), float(s)) for m, (c, s) in zip(self.models, pairs, strict=True)
        ]

    def corrected(self, instrument: Instrument) -> Instrument:
        """With PSFs that the data do not contradict."""
        if not any(verdict.model_error for verdict in self.verdicts):
            return instrument
        each = zip(instrument.psfs, self.verdicts, strict=True)
        return replace(instrument, psfs=tuple(psf.narrowed(one.widths) for psf, one in each))

    def warnings(self, instrument: Instrument) -> dict[str, str]:
        """By subject. Of the PSFs only the worst fault is named."""
        said = {} if self.remark is None else {"encoding": self.remark}
        if any(model.is_guess and model.sigma for model in self.models):
            said["noise"] = (
                "The image has too few known pixels close together to measure its noise. All "
                "differences between them were taken for noise: give the noise, if you know it."
            )
        for channel, verdict in sorted(enumerate(self.verdicts), key=lambda v: v[1].model_error):
            image = f"Channel {channel + 1}" if len(self.models) > 1 else "The image"
            if message := verdict.warning(instrument.psfs[channel].values, image):
                said["psf"] = message
        return said

    def describe(self) -> dict[str, Any]:
        def plain(values: list[Any]) -> Any:
            return values[0] if len(values) == 1 else values

        models = self.in_user_units()
        figures = [_figures(model) for model in models]
        keys = dict.fromkeys(key for one in figures for key in one)
        verdicts = self.verdicts or [PsfVerdict()] * len(models)
        return {
            "noise": plain([model.sigma for model in models]),
            "noise_kind": plain(["photon" if model.gain else "white" for model in models]),
            "noise_correlated": plain([model.is_correlated for model in models]),
            "noise_model": {key: plain([one.get(key) for one in figures]) for key in keys} or None,
            "noise_description": plain([model.in_words() + self._asides() for model in models]),
            "dark_level": plain([model.dark for model in models]),
            "psf_width_used": plain([list(verdict.widths) for verdict in verdicts]),
            "intensity_range": plain(self.units.scale.ravel().tolist()),
            "no_data": sorted(self.no_data),
        }

    def _asides(self) -> str:
        words = ", in a raw colour mosaic that was taken colour by colour" * self.by_colour
        if self.no_data:
            listed = " and ".join(f"{value:g}" for value in sorted(self.no_data)[:3])
            words += f", and no data (pixels of {listed}), which was left as it is"
        return words


def _figures(model: NoiseModel) -> dict[str, Any]:
    """The keywords of a `PoissonGaussian`; none for plain white noise."""
    if not model.gain and not model.shape():
        return {}
    figures = {"gain": model.gain, "offset": model.offset, "read_noise": model.read_noise}
    more = {"dark_level": model.dark, "shape": model.shape()}
    return figures | {key: value for key, value in more.items() if value is not None}


def survey(
    samples: Sequence[tuple[Plane, Window]],
    size: Triple,
    instrument: Instrument,
    *,
    most: int,
    shared: Survey | None = None,
) -> Survey | None:
    """From windows of a plane, and about `most` blocks. None if a channel is all missing.

    What was found for the `shared` plane is kept, unless these samples contradict it.
    """
    blocks, no_data = [], set(shared.no_data if shared else ())
    for (sample, _), known in zip(samples, _measured([one for one, _ in samples]), strict=True):
        values = np.ma.getdata(sample.image)
        for channel, seen in zip(values, known, strict=True):
            blank, marks = find_no_data(channel, seen, no_data)
            seen &= ~blank | (len(samples) == 1 and (blank == seen).all())  # a blank frame is data
            no_data |= marks
        blocks.append(np.where(known, values, np.nan).astype(float, copy=False))
    channels = list(zip(*blocks, strict=True))
    counted = [np.concatenate([part[np.isfinite(part)] for part in parts]) for parts in channels]
    if any(len(values) == 0 for values in counted):
        return None
    units = Units.of(counted)

    is_raw = len(channels) == 1 and size[0] == 1 and encodings.is_colour_mosaic(channels[0])
    by_colour = is_raw and instrument.factor == (1, 1, 1)
    remark = _WRAPPED if encodings.is_wrapped(channels[0]) else None
    places = [[(np.r_[window[a]] + 0.5) / size[a] for a in (1, 2)] for _, window in samples]
    earlier = [] if shared is None else shared.in_user_units()
    models, verdicts = [], []
    for index, parts in enumerate(channels):
        centre, scale = float(units.centre.flat[index]), float(units.scale.flat[index])
        scaled = [np.clip((part - centre) / scale, -1e9, 1e9) for part in parts]
        own = [Sample(values, *where) for values, where in zip(scaled, places, strict=True)]
        own = _colour_sites(own) if by_colour else own
        stated = _stated(instrument.noise[index], samples, index, abs(centre) + scale)
        stated = stated.normalised(centre, scale)
        before = earlier[index].in_units(-centre / scale, 1 / scale) if earlier else None
        if instrument.psfs:
            psf, factor = instrument.psfs[index], (1, 2, 2) if by_colour else instrument.factor
            model, verdict = _under_a_blur(own, stated, psf.values, factor, before)
            if shared and model is before and verdict.agrees_with(shared.verdicts[index]):
                verdict = shared.verdicts[index]
            verdicts.append(verdict)
        else:
            model = find_model(own, stated, None, most, before)
        if stated.dark is stated.offset is None:
            model = _above_zero(model, counted[index], -centre / scale)
        models.append(model)
    return Survey(
        units, tuple(models), guide_units([sample for sample, _ in samples]), tuple(verdicts), size,
        known=1 - float(np.mean([sample.missing().mean() for sample, _ in samples])),
        mosaic=any((m[1:] != m[0]).any() for m in (sample.missing() for sample, _ in samples)),
        no_data=frozenset(no_data), by_colour=by_colour,
        span=float(np.max([*map(np.ptp, counted)] / units.scale.ravel())),
        remark=_ENLARGED_MOSAIC if is_raw and not by_colour else remark,
    )  # fmt: skip


def _measured(samples: list[Plane]) -> list[NDArray[np.bool_]]:
    """Filled pixels show no noise. They are left out, unless the rest is too scattered."""
    known = [~sample.missing() for sample in samples]
    if samples[0].filled is None:
        return known
    raw = [seen & ~np.asarray(one.filled) for seen, one in zip(known, samples, strict=True)]
    intact = sum(ndimage.minimum_filter(one, (1, 1, 3, 3)).sum(axis=(1, 2, 3)) for one in raw)
    return raw if np.min(intact) >= _LEAST_INTACT else known


def _under_a_blur(
    samples: list[Sample],
    stated: StatedNoise,
    psf: NDArray[Any],
    factor: Triple,
    shared: NoiseModel | None,
) -> tuple[NoiseModel, PsfVerdict]:
    model = find_model(samples, stated, passed_power(psf, factor), shared=shared)
    verdict = judge(without_saturation([one.values for one in samples]), model, psf, factor)
    if verdict.model_error:  # what the PSF was to stop has passed for noise
        model = find_model(samples, stated, shared=shared)
    return model, verdict


def _colour_sites(samples: list[Sample]) -> list[Sample]:
    tall, wide = (n // 2 for n in samples[0].values.shape[1:])
    return [
        Sample(values[:, y, x][:, :tall, :wide], rows[y][:tall], columns[x][:wide])
        for values, rows, columns in samples
        for y, x in encodings.COLOUR_SITES
    ]


def _stated(
    stated: StatedNoise, samples: Sequence[tuple[Plane, Window]], channel: int, size: float
) -> StatedNoise:
    """With the typical σ of the user's map, if there is one. `size` is that of the values."""
    maps = [sample.sigmas[channel] for sample, _ in samples if sample.sigmas is not None]
    if maps:
        stated = replace(stated, read_noise=float(np.median(checked_sigmas(np.array(maps)))))
    for figure in filter(None, (stated.gain, stated.offset, stated.read_noise, stated.dark)):
        if abs(figure) > ABSURD * size:
            raise ValueError(
                f"noise has a figure of {figure:g}, but the image's values are of about "
                f"{size:.2g}: give it in the image's own units, or leave it out."
            )
    return stated


def checked_sigmas(sigmas: NDArray[Any]) -> NDArray[Any]:
    if not (np.isfinite(sigmas).all() and sigmas.min() >= 0):
        raise ValueError("noise holds NaN, infinite or negative values: give a σ for every pixel.")
    return sigmas


def _above_zero(model: NoiseModel, values: NDArray[Any], zero: float) -> NoiseModel:
    """No light is darker than zero in counts that never are: photons, or whole numbers.

    Other values that were cut off at zero had too much taken away, and their dark level is lower.
    """
    some = values[:: len(values) >> 12 | 1]
    is_photons = model.dark is not None and np.mean(some == 0) < 0.5
    if not model.sigma or values.min() < 0 or ((some % 1).any() and not is_photons):
        return model
    return replace(model, dark=zero if model.dark is None else max(model.dark, zero))


def guide_units(samples: Sequence[Plane]) -> Units | None:
    guides = [sample.guide for sample in samples if sample.guide is not None]
    if not guides:
        return None
    channels = [np.concatenate([g[c].ravel() for g in guides]) for c in range(len(guides[0]))]
    return Units.of([np.nan_to_num(values.astype(float)) for values in channels])
