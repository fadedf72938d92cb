"""Inpainting, deblurring and super-resolution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from napari_kreg.api import arrays, psfs, values
from napari_kreg.api.result import Result
from napari_kreg.api.run import job_for, refuse_if_too_large, run
from napari_kreg.options import ALIGNMENTS, BOUNDARIES, Expert, PoissonGaussian
from napari_kreg.runtime.lattice import triple
from napari_kreg.runtime.progress import Progress
from napari_kreg.tiling.axes import Axes
from napari_kreg.tiling.dtypes import float_dtype

Noise = float | Sequence[float] | str | PoissonGaussian | None
Psf = ArrayLike | Mapping[int, ArrayLike]

# The default blur of super-resolution, as σ over the factor. With "center" the pixel's own area
# blurs too.
_DEFAULT_BLUR = {"center": 0.3, "corner": 0.42}


def inpaint(
    image: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    keep_known: bool = True,
    quality: str = "balanced",
    noise: Noise = None,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    spacing: Sequence[float] | None = None,
    guide: ArrayLike | None = None,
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
    image
        An array of any real dtype. A Dask or Zarr array gives a lazy result.
    mask
        Nonzero where a pixel is missing. It has the image's shape, with or without the channel
        axis, or the shape of one plane. NaN, infinite and masked values are missing too.
    keep_known
        Whether known pixels come back bit for bit. If not, they are denoised.
    quality
        "fast", "balanced" or "best".
    noise
        None finds the kind of noise and its strength; `settings["noise_description"]` says what
        was found. "white" and "poisson" fix the kind, and a `PoissonGaussian` some of its figures.
        A number, or one for each channel, is white noise's standard deviation in the image's units.
    channel_axis
        The axis of the channels, which are restored together.
    spatial_axes
        One to three axes to restore along: by default the last two that are not the channel
        axis. Along any other axis, each plane is restored on its own.
    spacing
        The pixel size along each spatial axis, in any one unit.
    guide
        An image of the result's shape to build the kernel from, such as a clean channel.
    kernel
        "patch-gaussian", or one of the paper's: "nlm", "nlm-laplacian", "bilateral" or
        "yaroslavsky". None is "patch-gaussian", or "nlm" if `expert` sets anything.
    solver
        "cg", "gcrot", "lgmres", "gmres", "broyden", "pnp-ista", "pnp-fista" or "pnp-admm".
    rho
        The weight of the regulariser.
    tol, max_iter
        The solver stops when its estimated distance from the minimiser is this share of the
        result's likely error (by default 0.02), or after this many iterations.
    nonnegative
        None keeps photon data at or above its dark level, and leaves other data free. True keeps
        the result at or above zero, and False sets no bound.
    memory
        The budget for working memory: bytes, or a size like "500MB". The default is 1 GB.
    expert
        Further settings.
    progress
        Called with a `Progress` as the work goes on. Raising from it stops the run.

    Returns
    -------
    Result
        Its `image` has the input's shape and dtype.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> image = np.tile(np.arange(32.0), (32, 1))
    >>> image[10:13, 10:13] = np.nan
    >>> round(float(kreg.inpaint(image).image[11, 11]))
    11
    """
    options = values.shared_options(locals())
    array = arrays.real_array("image", image)
    axes = arrays.axes_of(array.shape, channel_axis, spatial_axes)
    keep_known = values.flag("keep_known", keep_known)
    job = job_for("fill" if keep_known else "denoise", options, axes, array.dtype)
    return run(array, mask, axes, job, options, {"task": "inpaint", "keep_known": keep_known})


def deblur(
    image: ArrayLike,
    psf: Psf,
    *,
    mask: ArrayLike | None = None,
    boundary: str = "unknown",
    quality: str = "balanced",
    noise: Noise = None,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    spacing: Sequence[float] | None = None,
    guide: ArrayLike | None = None,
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
    """Undo a known blur. See `inpaint` for the keywords that are not listed here.

    Parameters
    ----------
    psf
        A convolution kernel centred at `shape // 2`, which is normalised to sum 1; or a
        Gaussian's σ in pixels, as one number or a tuple with one for each spatial axis; or a
        dict from channel number to either. By default it sets the number of spatial axes.
    mask
        Nonzero at pixels to leave out, such as dead or saturated ones.
    boundary
        "unknown" assumes nothing about what lies outside the frame. "wrap" is periodic.

    Returns
    -------
    Result
        Its `image` is float32, or float64 for float64 input.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> from scipy.ndimage import gaussian_filter
    >>> blurred = gaussian_filter(np.pad(np.ones((4, 4)), 14), 1.5)
    >>> bool(kreg.deblur(blurred, 1.5).image.max() > blurred.max())
    True
    """
    options = values.shared_options(locals())
    array = arrays.real_array("image", image)
    axes = arrays.axes_of(array.shape, channel_axis, spatial_axes, psfs.dimensions(psf) or 2)
    return _invert(array, mask, axes, psf, 1, boundary, "corner", options, {"task": "deblur"})


def superresolve(
    image: ArrayLike,
    factor: int | Sequence[int],
    psf: Psf | None = None,
    *,
    mask: ArrayLike | None = None,
    boundary: str = "unknown",
    align: str = "center",
    quality: str = "balanced",
    noise: Noise = None,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    spacing: Sequence[float] | None = None,
    guide: ArrayLike | None = None,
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
    """Estimate the image on a finer grid. See `inpaint` and `deblur` for the other keywords.

    Parameters
    ----------
    factor
        How many fine pixels make a coarse one: a whole number, or one for each spatial axis.
    psf
        As for `deblur`, in fine pixels. The default is a Gaussian a little under a coarse pixel
        wide at half its height.
    align
        With "center" a coarse pixel is the mean of the blurred fine pixels that it covers, as a
        camera's is. With "corner" it is the first of them: `blurred[::factor]`.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> kreg.superresolve(np.eye(16), 2).image.shape
    (32, 32)
    """
    options = values.shared_options(locals())
    array = arrays.real_array("image", image)
    implied = len(factor) if values.is_sequence(factor) else None  # type: ignore[arg-type]
    count = implied or (None if psf is None else psfs.dimensions(psf)) or 2
    axes = arrays.axes_of(array.shape, channel_axis, spatial_axes, count)
    align = values.one_of("align", align, ALIGNMENTS)
    model = {"task": "superresolve", "align": align}
    return _invert(array, mask, axes, psf, factor, boundary, align, options, model)


def _invert(
    image: Any,
    mask: Any,
    axes: Axes,
    psf: Any,
    factor: Any,
    boundary: str,
    align: str,
    options: values.Options,
    model: dict[str, Any],
) -> Result:
    given = values.per_spatial_axis("factor", factor, axes)
    factors = [values.whole_number("factor", one, least=1) for one in given]
    wraps = values.one_of("boundary", boundary, BOUNDARIES) == "wrap"
    job = job_for("invert", options, axes, float_dtype(image.dtype), triple(axes.zyx(factors, 1)))
    refuse_if_too_large(image, axes, job)  # before a PSF is made for an enormous factor
    if model["task"] == "superresolve":
        model = model | {"factor": factors}
        if psf is None:
            psf = tuple(_DEFAULT_BLUR[align] * f * (f > 1) for f in factors)
    kernels = psfs.kernels(psf, axes)
    if align == "center":
        kernels = tuple(psfs.with_pixel_area(kernel, job.factor) for kernel in kernels)
    job = replace(
        job, psfs=kernels, periodic=(wraps,) * 3, period=axes.size if wraps else (0, 0, 0)
    )
    model = model | {"boundary": boundary, "psf": psfs.describe(psf)}
    return run(image, mask, axes, job, options, model)
