"""A plane's intensity range and noise, estimated once from a sample so that tiles agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from napari_kreg.instrument import Instrument
from napari_kreg.instrument.noise import NoiseModel, find_model
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.units import Units


@dataclass(frozen=True)
class Survey:
    DESCRIBED: ClassVar = (
        "noise", "noise_kind", "noise_correlated", "noise_model", "noise_description",
        "dark_level", "psf_width_used", "intensity_range",
    )  # fmt: skip

    units: Units
    models: tuple[NoiseModel, ...]  # of each channel, in the core's units
    guide_units: Units | None
    known: float = 1.0  # the share of the pixels that is not missing
    mosaic: bool = False  # whether the channels miss different pixels

    def in_user_units(self) -> list[NoiseModel]:
        pairs = zip(self.units.centre.flat, self.units.scale.flat, strict=True)
        return [
            m.in_units(float(c), float(s)) for m, (c, s) in zip(self.models, pairs, strict=True)
        ]

    def corrected(self, instrument: Instrument) -> Instrument:
        """With PSFs that the data do not contradict."""
        if not any(model.model_error for model in self.models):
            return instrument
        each = zip(instrument.psfs, self.models, strict=True)
        return replace(instrument, psfs=tuple(psf.narrowed(m.fitting_widths) for psf, m in each))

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
            "noise": plain([model.sigma for model in models]),
            "noise_kind": plain(["white" if m.gain is None else "photon" for m in models]),
            "noise_correlated": plain([model.correlation > 1 for model in models]),
            "noise_model": camera,
            "noise_description": plain([model.in_words() for model in models]),
            "dark_level": plain([model.dark for model in models]),
            "psf_width_used": plain([list(model.fitting_widths) for model in models]),
            "intensity_range": plain(self.units.scale.ravel().tolist()),
        }


def survey(
    samples: Sequence[Plane], instrument: Instrument, *, whole: bool, rough: bool
) -> Survey | None:
    """None if the samples do not tell: a channel is all missing, or constant in a mere sample."""
    blocks = [
        np.where(sample.missing(), np.nan, np.ma.getdata(sample.image)).astype(float, copy=False)
        for sample in samples
    ]
    channels = list(zip(*blocks, strict=True))
    known = [np.concatenate([part[np.isfinite(part)] for part in parts]) for parts in channels]
    if any(len(values) == 0 or not (whole or np.ptp(values)) for values in known):
        return None
    units = Units.of(known)

    models = []
    for index, parts in enumerate(channels):
        centre, scale = float(units.centre.flat[index]), float(units.scale.flat[index])
        psf = instrument.psfs[index].values if instrument.psfs else None
        scaled = [np.clip((part - centre) / scale, -1e9, 1e9) for part in parts]
        asked = instrument.noise[index].normalised(centre, scale)
        models.append(find_model(scaled, asked, psf, instrument.factor, 1000 if rough else 4000))
    share = sum(map(len, known)) / sum(block.size for block in blocks)
    mosaic = any((np.isnan(block[1:]) != np.isnan(block[0])).any() for block in blocks)
    return Survey(units, tuple(models), guide_units(samples), share, mosaic)


def guide_units(samples: Sequence[Plane]) -> Units | None:
    guides = [sample.guide for sample in samples if sample.guide is not None]
    if not guides:
        return None
    channels = [np.concatenate([g[c].ravel() for g in guides]) for c in range(len(guides[0]))]
    return Units.of([np.nan_to_num(values.astype(float)) for values in channels])
