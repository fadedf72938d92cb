"""One tile of a few frames, restored with the help of other frames, other bands, or both."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.survey import Survey
from napari_kreg.method import spectra
from napari_kreg.method.grids import box_around
from napari_kreg.method.plan import Plan
from napari_kreg.method.series import REACH, Series, restore_frame
from napari_kreg.method.series.frame import noise_curve
from napari_kreg.method.tile import in_user_units, no_data_in, put_back
from napari_kreg.runtime.jit import Array, Mask
from napari_kreg.runtime.lattice import Triple, radii, triple
from napari_kreg.tiling.axes import Axes
from napari_kreg.tiling.eager import Part, restore_array
from napari_kreg.tiling.log import Log

_LEARNT_AROUND = 48  # pixels around the gaps, from which the spectra of a fill are learnt


def is_spectral(channels: int, plan: Plan, *, guided: bool) -> bool:
    return channels >= spectra.FEWEST_BANDS and plan.choices.goal != "invert" and not guided


@dataclass(frozen=True)
class Stretch:
    """`frames` are tiles at `origin`, by their place in a series of `length`: 1 without time."""

    frames: dict[int, Plane]
    length: int
    plan: Plan
    survey: Survey
    origin: Triple
    log: Log

    @cached_property
    def series(self) -> Series:
        size = triple(next(iter(self.frames.values())).image.shape[1:])
        steps = np.multiply(self.plan.choices.spacing, self.plan.factor)
        steps[np.equal(size, 1)] = np.inf
        z, y, x = (steps / steps.min() if max(size) > 1 else steps).tolist()
        variance = noise_curve([model.variance for model in self.survey.models])
        return Series(self._read, self.length, size, (z, y, x), variance)

    def restored(self, index: int) -> np.ndarray:
        """A frame's result and its guide, as (2, channel, z, y, x) in the result's dtype."""
        frame, plan = self.frames[index], self.plan
        missing = frame.missing()
        if frame.region is not None and not frame.region.any():
            return np.zeros((2, *np.multiply(missing.shape, (1, *plan.factor))), plan.dtype)
        if plan.choices.goal == "fill" and not missing.any():
            return np.stack([np.ma.getdata(frame.image)] * 2)

        restore = partial(self._together, frame)
        if self.length == 1:
            pair: Array | None = restore(*self._read(index), plan)
        else:
            pair = restore_frame(self.series, index, plan, restore)
        if pair is None:
            raise ValueError(
                f"Every pixel of frame {index} is masked or NaN, and so are the frames within "
                f"{REACH} of it, so there is nothing to restore from: unmask some, or cut them out."
            )
        result = np.stack([in_user_units(one, plan, self.survey, self.origin) for one in pair])
        put_back(result, frame.image, missing, no_data_in(frame, missing, self.survey)[0], plan)
        return result

    def _read(self, index: int) -> tuple[Array, Mask]:
        """No data, such as the borders that drift correction leaves, count as missing."""
        missing = self.frames[index].missing()
        missing |= no_data_in(self.frames[index], missing, self.survey)[0]
        return self.survey.units.to_core(self.frames[index].image, missing), missing

    def _together(
        self, frame: Plane, values: Array, missing: Mask, plan: Plan, noise: float = 1.0
    ) -> Array:
        """All channels. `noise` is the variance that is left, as a share of the surveyed."""
        pair, is_fill = np.stack([values] * 2), plan.choices.goal == "fill"
        if is_fill and not missing.any():
            return pair
        if is_spectral(len(values), plan, guided=frame.guide is not None):
            margin = radii(_LEARNT_AROUND, self.series.spacing)
            box: Any = (..., *box_around(missing, margin)) if is_fill else (...,)
            found = self._as_components(values[box], missing[box], plan, noise)
            if found is not None:
                np.copyto(pair[box], found, where=missing[box] if is_fill else True)
                return pair
        units, plan = self.survey.units, replace(plan, strength=plan.strength * noise**0.5)
        sigmas = frame.sigmas if values.shape == frame.image.shape else None
        image = Plane(units.to_user(values), missing, frame.guide, sigmas)
        pair = self._alone(image, plan, self.survey)
        return np.asarray((pair - units.centre) / units.scale, np.float32)

    def _as_components(
        self, values: Array, missing: Mask, plan: Plan, noise: float
    ) -> Array | None:
        series, units, described = self.series, self.survey.units, self.survey.describe()
        found = spectra.components(
            values, missing, lambda at: noise * series.variance(at), series.spacing,
            trusted=plan.instrument.noise[0].sigma is not None,
        )  # fmt: skip
        if found is None:
            return None
        even = StatedNoise("white", read_noise=None if any(described["noise_correlated"]) else 1.0)
        instrument = replace(plan.instrument, noise=(even,) * len(found.images))
        choices = plan.choices
        if choices.goal == "fill" and (missing != missing[0]).any():
            choices = replace(choices, goal="denoise")  # the known bands' noise is not to be copied
        plan = replace(plan, choices=choices, instrument=instrument, nonnegative=False)
        images = self._alone(Plane(found.images, found.missing), plan, None).astype(np.float32)
        pair = np.stack([found.bands(one) for one in images])
        if self.plan.nonnegative is None:
            dark = [-np.inf if level is None else level for level in described["dark_level"]]
            least = (np.reshape(dark, (-1, 1, 1, 1)) - units.centre) / units.scale
            np.maximum(pair, least, out=pair)
        return pair

    def _alone(self, image: Plane, plan: Plan, survey: Survey | None) -> np.ndarray:
        axes, log = Axes(image.image.shape, 0, (1, 2, 3)), Log()
        origin = triple(np.multiply(self.origin, self.plan.factor) // plan.factor)
        if plan.choices.deconvolving_a_volume:  # its haze is found as for a stack of its own
            origin = (0, 0, 0)
        plan = replace(plan, dtype=image.image.dtype)
        part = Part((), origin, is_whole=survey is None)
        pair = restore_array(image, axes, plan, log, survey, part)
        self.log.extend(log)
        return np.stack(pair)
