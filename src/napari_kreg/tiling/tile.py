"""One tile: from the user's units to a problem for the pipeline, and back."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.guides.smooth import smooth_fill
from napari_kreg.noise import photon_variance
from napari_kreg.operators import Blur, Identity, Problem
from napari_kreg.pipeline import Reconstruction, reconstruct
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Triple, grown, triple
from napari_kreg.tiling.canvas import Canvas
from napari_kreg.tiling.dtypes import cast
from napari_kreg.tiling.job import Job, Plane
from napari_kreg.tiling.survey import Levels, Survey
from napari_kreg.tuning import LEAST_NOISE

_BACKGROUND = 0.2  # a median this near one end of the range is a background
_LEEWAY = 0.5  # of the range


def solve_tile(
    tile: Plane, missing: NDArray[np.bool_], job: Job, survey: Survey, origin: Triple
) -> Reconstruction:
    """Restore a tile whose first pixel is at `origin` in its plane, in the core's units."""
    settings = survey.settings(job)
    canvas = Canvas(triple(missing.shape[1:]), origin, job)
    data, known = canvas.place(survey.levels.to_core(tile.image, missing)), canvas.place(~missing)

    local_noise = _local_noise(data, known, job, survey)
    # Pixels that are kept as they are count as exact, however noisy.
    weights = known.astype(np.float32) if job.choices.goal == "fill" else known / local_noise**2
    problem = Problem(Identity(), data, weights, survey.core_noise)
    if job.psfs:
        shape = triple(np.multiply(data.shape[1:], job.factor))
        problem = replace(problem, operator=Blur(job.psfs, shape, job.factor))
        for axis, factor in enumerate(job.factor, start=1):
            if local_noise.shape[axis] > 1:
                local_noise = np.repeat(local_noise, factor, axis)
    problem = replace(
        problem,
        local_noise=local_noise,
        bounds=bounds(job, survey.levels),
        frame=canvas.frame,
        origin=canvas.origin,
    )

    likeness = core_guide(tile.guide, survey)
    if likeness is not None:
        likeness = canvas.place(likeness, job.factor, "edge")
    active = None
    if job.choices.goal == "fill":
        active = grown(np.asarray(missing.any(axis=0)), settings.kernel.window_radius)

    guide, solution, rho = reconstruct(problem, job.choices, settings, likeness, active)
    solution = solution._replace(image=canvas.crop(solution.image))
    return Reconstruction(canvas.crop(guide), solution, rho)


def bounds(job: Job, levels: Levels) -> tuple[Array, Array]:
    """The least and the greatest value of each channel's guide, in the core's units.

    Objects on a plain background can be far brighter than they look when blurred, but nothing is
    much darker than the background. Saying so stops the ringing of a PSF that fits only roughly.
    The same holds upside down for a bright background.
    """
    lowest = np.where(levels.position < _BACKGROUND, -levels.position - _LEEWAY, -np.inf)
    highest = np.where(levels.position > 1 - _BACKGROUND, 1 - levels.position + _LEEWAY, np.inf)
    if job.choices.goal != "invert":
        lowest, highest = np.full_like(lowest, -np.inf), np.full_like(highest, np.inf)
    if job.nonnegative:
        lowest = np.maximum(lowest, -levels.centre / levels.scale)
    return lowest.astype(np.float32), highest.astype(np.float32)


def core_guide(guide: NDArray[Any] | None, survey: Survey) -> Array | None:
    """The user's own guide in the core's units."""
    if guide is None or survey.guide_levels is None:
        return None
    missing = Plane(guide).missing()
    if missing.any():
        raise ValueError("guide holds NaN, infinite or masked values: fill them first.")
    return survey.guide_levels.to_core(guide, missing)


def in_user_units(values: Array, job: Job, survey: Survey) -> NDArray[Any]:
    """In the result's dtype: rounded and saturated if that is not a float."""
    result = survey.levels.to_user(values)
    if job.nonnegative:
        np.maximum(result, 0, out=result)
    return cast(result, job.dtype)


def _local_noise(data: Array, known: NDArray[np.bool_], job: Job, survey: Survey) -> Array:
    """The noise at each measurement, relative to the survey's one figure."""
    noise = survey.channel_noise
    if survey.photons is not None:
        # From smoothed data: weights taken from single pixels would favour the darker ones.
        blur = [0, *(1.5 / np.array(job.choices.spacing))]
        smooth = ndimage.gaussian_filter(smooth_fill(data, known, job.choices.spacing), blur)
        variance = list(map(photon_variance, survey.photons, survey.levels.to_user(smooth)))
        noise = np.maximum(np.sqrt(variance) / survey.levels.scale, LEAST_NOISE)
    return (noise / survey.core_noise).astype(np.float32)
