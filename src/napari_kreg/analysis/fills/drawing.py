"""Fills that are each as plausible as the truth. They are synthetic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_kreg.analysis.fills.drawer import Drawer
from napari_kreg.analysis.fills.trials import REPAIRING, checked_keywords
from napari_kreg.image.arrays import is_lazy
from napari_kreg.options import OPTIONS, entry
from napari_kreg.options.values import COUNT, INDEX
from napari_kreg.resolve import Job, Step, resolve
from napari_kreg.resolve.measuring import read_job
from napari_kreg.runtime.progress import Callback, part
from napari_kreg.solving.tiles import solve
from napari_kreg.tiling.axes import Aligned


@entry
def draws(
    image: Any,
    mask: Any = None,
    *,
    count: int = 20,
    seed: int = 0,
    progress: Callback = None,
    **options: Any,
) -> Any:
    """Several fills of an image, each with the texture and the noise of the pixels around it.

    They scatter about ``inpaint(image, mask, **options)`` as the truth is likely to, so a
    measurement on each gives its error bar, provided that the content did not choose the mask.
    A draw is synthetic: what it shows in a hole was borrowed from elsewhere in the image.

    Parameters
    ----------
    count
        How many. The first draws are the same for any count.
    seed
        The same seed gives the same pixels.
    $options
    **options
        Keywords of `inpaint`, but for `region`, `masked` and `blend`.

    Returns
    -------
    array
        Of shape ``(count, *image.shape)``, with the image's dtype and its known pixels. It is a
        Dask array if the image is lazy, or if the draws would not fit in `memory`.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> image[20:40, 20:40] = np.nan
    >>> drawn = draws(image, count=8, quality="fast")
    >>> drawn.shape, round(float(drawn[:, 20:40, 20:40].std()))
    ((8, 64, 64), 5)
    """
    count, seed = COUNT("count", count), INDEX("seed", seed)
    job = resolve(Step("inpaint", checked_keywords(options)), image, mask, options.get("guide"))
    for name in REPAIRING:
        if not np.array_equal(job.step[name], OPTIONS[name].default):
            raise ValueError(f"draws are of plain fills of missing pixels: leave out {name}.")
    with part(0, 0.3):
        filled = solve(job).image
    with part(0.3, 1):
        drawer = Drawer(job, filled, job.missing, seed)
        fits = not is_lazy(filled) and count * filled.nbytes <= job.plan.memory
        drawn = drawer.in_memory(count) if fits else drawer.lazily(count)
    return np.stack([job.with_opacity(one) for one in drawn]) if job.step["alpha"] else drawn


def natural(job: Job, filled: Any, marks: Aligned | None, seed: int) -> Any:
    """The first of the `draws` about `filled`, which has the shape of the job's scene.

    `marks` are the pixels that were filled. The result is lazy if `filled` is.
    """
    drawer = Drawer(job, filled, marks, INDEX("seed", seed))
    return (drawer.lazily(1) if is_lazy(filled) else drawer.in_memory(1))[0]


@entry
def add_grain(
    filled: Any,
    mask: Any,
    *,
    seed: int = 0,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    progress: Callback = None,
) -> Any:
    """Give the pixels under `mask` the texture and the noise that they lack, as in one of `draws`.

    A fill is smoother than measured pixels, which can mislead a threshold or a texture feature.
    The grain has the spectrum of the pixels nearby, and follows their brightness. It is
    synthetic: it makes the fill look real, and less accurate.

    Parameters
    ----------
    filled
        The result of `inpaint`.
    seed
        The same seed gives the same grain.
    $options

    Returns
    -------
    array
        With the dtype and the known pixels of `filled`. It is a Dask array if that is lazy.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> mask = np.zeros((64, 64), bool)
    >>> mask[20:44, 20:44] = True
    >>> image[mask] = 100
    >>> bool(4 < add_grain(image, mask)[mask].std() < 7)
    True
    """
    if mask is None:
        raise ValueError("mask is None: give the pixels that were filled.")
    axes: dict[str, Any] = {"channel_axis": channel_axis, "spatial_axes": spatial_axes}
    job = read_job("inpaint", filled, mask, quality="fast", spacing=None, **axes)
    return natural(job, job.scene.image, job.scene.mask, seed)
