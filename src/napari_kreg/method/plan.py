"""A checked request: everything about a run but its pixels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_kreg.instrument import Instrument
from napari_kreg.instrument.survey import Survey
from napari_kreg.method.tuning import LEAST_NOISE, Choices, Settings, Traits, automatic_settings
from napari_kreg.runtime.lattice import Triple


@dataclass(frozen=True)
class Plan:
    """Triples are (z, y, x)."""

    choices: Choices
    instrument: Instrument
    nonnegative: bool | None
    memory: int
    dtype: np.dtype[Any]  # of the result
    strength: float = 1.0  # what the noise's σ is multiplied by
    residual_kept: float = 0.0  # the share of what a result leaves unexplained that is put back
    periodic: tuple[bool, ...] = (False, False, False)  # of the array at hand, which may be a tile
    period: Triple = (0, 0, 0)  # the whole plane's size, if it is periodic

    @property
    def factor(self) -> Triple:
        return self.instrument.factor

    def settings(self, survey: Survey | None = None) -> Settings:
        """Without a survey, only the kernel's size is right."""
        if survey is None:
            return automatic_settings(self.choices, Traits())
        traits = Traits(typical_noise(survey), survey.known, mosaic=survey.mosaic)
        traits = traits._replace(rough_guide=survey.guide_units is not None)
        if psfs := self.instrument.psfs:
            traits = traits._replace(sharpness=float(np.mean([np.sum(p.values**2) for p in psfs])))
        return automatic_settings(self.choices, traits)


def typical_noise(survey: Survey) -> float:
    """One figure for all channels, in the core's units."""
    return float(np.exp(np.mean([np.log(max(m.sigma, LEAST_NOISE)) for m in survey.models])))
