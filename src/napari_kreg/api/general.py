"""Restoration under any linear operator."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from napari_kreg.api.run import describe
from napari_kreg.api.tasks import ImageLike
from napari_kreg.method.demands import Demands
from napari_kreg.method.inversion import solve_whole
from napari_kreg.method.options import Expert
from napari_kreg.method.tile import in_user_units
from napari_kreg.options import entry
from napari_kreg.resolve.operators import read_inversion
from napari_kreg.result import Result
from napari_kreg.runtime.progress import Progress
from napari_kreg.runtime.sizes import readable
from napari_kreg.tiling.log import Log


@entry
def restore(
    y: ImageLike,
    operator: Any,
    *,
    shape: Sequence[int],
    quality: str = "balanced",
    noise: float | None = None,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    spacing: Sequence[float] | None = None,
    guide: ImageLike | None = None,
    kernel: str | None = None,
    solver: str = "cg",
    rho: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    nonnegative: bool | None = None,
    memory: float | str | None = None,
    expert: Expert | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Estimate `x` from `y = operator @ x.ravel() + noise`.

    Parameters
    ----------
    y
        The measurements, in any shape. NaN, infinite and masked ones are left out.
    operator
        A SciPy or PyLops `LinearOperator` with its adjoint, or a matrix. It must not map a
        constant image to zero.
    shape
        The shape of `x`: up to three spatial axes, and `channel_axis` if given.
    noise
        The standard deviation of `y`'s noise. None chooses it by holding out a tenth of `y`.
    $options

    Returns
    -------
    Result
        Its `image` has this `shape`.

    References
    ----------
    $method

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> matrix = np.random.default_rng(0).normal(size=(128, 256))
    >>> truth = np.pad(np.ones((8, 8)), 4)
    >>> kreg.restore(matrix @ truth.ravel(), matrix, shape=(16, 16)).image.shape
    (16, 16)
    """
    started = time.perf_counter()
    request, external = read_inversion(
        y, operator, shape,
        quality=quality, noise=noise, channel_axis=channel_axis,
        spatial_axes=spatial_axes, spacing=spacing, guide=guide, kernel=kernel, solver=solver,
        rho=rho, tol=tol, max_iter=max_iter, nonnegative=nonnegative, memory=memory, expert=expert,
    )  # fmt: skip
    axes, plan, given, measured = (
        request.scene.axes,
        request.plan,
        request.guide,
        request.scene.image,
    )
    if (needed := Demands(plan, axes.channels).of_solve(axes.size)) > plan.memory:
        raise ValueError(
            f"This restoration needs about {readable(needed)}, cannot be tiled, and memory is "
            f"{readable(plan.memory)}: raise memory, or use a smaller shape."
        )
    likeness = given and axes.view(np.asanyarray(given.read([slice(None)] * len(axes.shape))), ())
    reconstruction, survey = solve_whole(external, measured, plan, likeness)
    log = Log(surveys={(): survey})
    log.add(reconstruction)
    image, own_guide = np.empty(axes.shape, plan.dtype), np.empty(axes.shape, plan.dtype)
    axes.view(image, ())[...] = in_user_units(reconstruction.solution.image, plan, survey)
    axes.view(own_guide, ())[...] = in_user_units(reconstruction.guide, plan, survey)
    settings = describe(request, log) | {
        "noise": float(survey.in_user_units()[0].sigma / external.gain),
        "missing_pixels": int(np.count_nonzero(np.isnan(measured))),
        "seconds": time.perf_counter() - started,
    }
    return Result(image, own_guide if given is None else given.array, settings, log)
