"""Inpainting, denoising, deblurring and super-resolution.

The package exports these through `notebook/door.py`, which turns paths, xarrays, results and the
names of axes into the arrays and numbers that arrive here.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from napari_kreg.api.run import run
from napari_kreg.instrument.camera import PoissonGaussian
from napari_kreg.method.options import Expert
from napari_kreg.options import entry
from napari_kreg.psf import Optics
from napari_kreg.resolve import read_request
from napari_kreg.result import Result
from napari_kreg.runtime.progress import Progress

Noise = ArrayLike | str | PoissonGaussian | Mapping[str, object] | None
ImageLike = ArrayLike | str | os.PathLike[str] | Result
Psf = ImageLike | Optics | Mapping[Any, ImageLike | Optics | None]


@entry
def inpaint(
    image: ImageLike,
    mask: ImageLike | None = None,
    *,
    keep_known: bool = True,
    quality: str = "balanced",
    noise: Noise = None,
    channel_axis: int | str | None = None,
    time_axis: int | str | None = None,
    spatial_axes: Sequence[int | str] | None = None,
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
    """Fill the missing pixels of an image.

    Parameters
    ----------
    $options

    Returns
    -------
    Result
        Its `image` has the input's shape and dtype.

    References
    ----------
    $method

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> image = np.tile(np.arange(32.0), (32, 1))
    >>> image[10:13, 10:13] = np.nan
    >>> round(float(kreg.inpaint(image).image[11, 11]))
    11
    """
    request = read_request(
        "inpaint", image, mask, keep_known=keep_known,
        quality=quality, noise=noise, channel_axis=channel_axis, time_axis=time_axis,
        spatial_axes=spatial_axes, spacing=spacing, guide=guide, kernel=kernel, solver=solver,
        rho=rho, tol=tol, max_iter=max_iter, nonnegative=nonnegative, memory=memory, expert=expert,
    )  # fmt: skip
    return run(request)


@entry
def denoise(
    image: ImageLike,
    *,
    mask: ImageLike | None = None,
    quality: str = "balanced",
    strength: float = 1.0,
    noise: Noise = None,
    channel_axis: int | str | None = None,
    time_axis: int | str | None = None,
    spatial_axes: Sequence[int | str] | None = None,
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
    """Remove the noise that is measured in the image. Missing pixels are filled too.

    Parameters
    ----------
    $options

    Returns
    -------
    Result
        Its `image` is float32, or float64 for float64 input.

    References
    ----------
    $method

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> bool(kreg.denoise(noisy).image.std() < 2)
    True
    """
    request = read_request(
        "denoise", image, mask, strength=strength,
        quality=quality, noise=noise, channel_axis=channel_axis, time_axis=time_axis,
        spatial_axes=spatial_axes, spacing=spacing, guide=guide, kernel=kernel, solver=solver,
        rho=rho, tol=tol, max_iter=max_iter, nonnegative=nonnegative, memory=memory, expert=expert,
    )  # fmt: skip
    return run(request)


@entry
def deblur(
    image: ImageLike,
    psf: Psf | None = None,
    *,
    mask: ImageLike | None = None,
    boundary: str = "unknown",
    quality: str = "balanced",
    strength: float = 1.0,
    noise: Noise = None,
    channel_axis: int | str | None = None,
    time_axis: int | str | None = None,
    spatial_axes: Sequence[int | str] | None = None,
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
    """Deconvolve: undo a blur.

    Parameters
    ----------
    psf
        The blur: an array centred at `shape // 2`, or its file; a Gaussian's σ in pixels, as one
        number or a tuple with one for each spatial axis; `psf.Optics`, in µm or in the unit of
        `spacing`; "estimate", to find it in the image; or a dict from a channel's number or name
        to any of these. A channel whose entry is None is copied. The default is the optics that
        the image's file names.
    $options

    Returns
    -------
    Result
        Its `image` is float32, or float64 for float64 input.

    References
    ----------
    $method

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> from scipy.ndimage import gaussian_filter
    >>> blurred = gaussian_filter(np.pad(np.ones((4, 4)), 14), 1.5)
    >>> bool(kreg.deblur(blurred, 1.5).image.max() > blurred.max())
    True
    """
    request = read_request(
        "deblur", image, mask, strength=strength, psf=psf, boundary=boundary,
        quality=quality, noise=noise, channel_axis=channel_axis, time_axis=time_axis,
        spatial_axes=spatial_axes, spacing=spacing, guide=guide, kernel=kernel, solver=solver,
        rho=rho, tol=tol, max_iter=max_iter, nonnegative=nonnegative, memory=memory, expert=expert,
    )  # fmt: skip
    return run(request)


@entry
def superresolve(
    image: ImageLike,
    factor: int | Sequence[int],
    psf: Psf | None = None,
    *,
    mask: ImageLike | None = None,
    boundary: str = "unknown",
    align: str = "center",
    quality: str = "balanced",
    strength: float = 1.0,
    noise: Noise = None,
    channel_axis: int | str | None = None,
    time_axis: int | str | None = None,
    spatial_axes: Sequence[int | str] | None = None,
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
    """Estimate the image on a finer grid.

    Parameters
    ----------
    psf
        As for `deblur`, in fine pixels. The default is a Gaussian a little under a coarse pixel
        wide at half its height.
    $options

    Returns
    -------
    Result
        Its `image` has `factor` times as many pixels along each spatial axis. It is float32, or
        float64 for float64 input.

    References
    ----------
    $method

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> kreg.superresolve(np.eye(16), 2).image.shape
    (32, 32)
    """
    request = read_request(
        "superresolve", image, mask, factor=factor, psf=psf, boundary=boundary, align=align,
        strength=strength,
        quality=quality, noise=noise, channel_axis=channel_axis, time_axis=time_axis,
        spatial_axes=spatial_axes, spacing=spacing, guide=guide, kernel=kernel, solver=solver,
        rho=rho, tol=tol, max_iter=max_iter, nonnegative=nonnegative, memory=memory, expert=expert,
    )  # fmt: skip
    return run(request)
