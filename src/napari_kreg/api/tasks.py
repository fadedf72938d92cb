"""The restoring functions. Each hands its arguments, as they are, to the resolver."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from napari_kreg.instrument.camera import PoissonGaussian
from napari_kreg.method.options import Expert
from napari_kreg.options import entry, values
from napari_kreg.psf import Optics
from napari_kreg.resolve import Step, resolve
from napari_kreg.resolve.inputs import as_image, is_path, loaded_or_streamed
from napari_kreg.result import Result
from napari_kreg.runtime.progress import Progress
from napari_kreg.solving.operators import inverted
from napari_kreg.solving.planes import SharedStripes
from napari_kreg.steps import run

Noise = ArrayLike | str | PoissonGaussian | Mapping[str, object] | None
ImageLike = ArrayLike | str | os.PathLike[str] | Result
Psf = ImageLike | Optics | Mapping[Any, ImageLike | Optics | None]


def _run(task: str, arguments: dict[str, Any]) -> Result:
    image, mask, guide, region = (
        arguments.pop(name, None) for name in ("image", "mask", "guide", "region")
    )
    del arguments["progress"]
    source = as_image(image)
    if is_path(image) and source.is_lazy:
        memory = values.size_in_bytes("memory", arguments["memory"] or values.DEFAULT_MEMORY)
        source = loaded_or_streamed(source, source.data.size, memory)
    return run(resolve(Step(task, arguments), source, mask, guide).within(region))


@entry
def inpaint(
    image: ImageLike,
    mask: ImageLike | None = None,
    *,
    masked: str = "missing",
    blend: bool = True,
    region: ImageLike | None = None,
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
        Its `image` has the input's shape and dtype. It has floats if saturated pixels were filled.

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
    return _run("inpaint", locals())


@entry
def denoise(
    image: ImageLike,
    *,
    mask: ImageLike | None = None,
    region: ImageLike | None = None,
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
    return _run("denoise", locals())


@entry
def deblur(
    image: ImageLike,
    psf: Psf | None = None,
    *,
    mask: ImageLike | None = None,
    region: ImageLike | None = None,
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
    return _run("deblur", locals())


@entry
def superresolve(
    image: ImageLike,
    factor: int | Sequence[int],
    psf: Psf | None = None,
    *,
    mask: ImageLike | None = None,
    region: ImageLike | None = None,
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
    return _run("superresolve", locals())


@entry
def destripe(
    image: ImageLike,
    along: int | str | None = None,
    *,
    mask: ImageLike | None = None,
    region: ImageLike | None = None,
    strength: float = 1.0,
    shared: SharedStripes | None = None,
    channel_axis: int | str | None = None,
    spatial_axes: Sequence[int | str] | None = None,
    memory: float | str | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Remove stripes, wandering lines and electrical ripple, and leave all else, the noise too.

    Stripes are offsets or gains. They may lean, fan out, start and fade, or differ for each
    amplifier. What all frames of a channel share is measured from them all, and the rest in each.
    A `UserWarning` says when stripes remain, or when what was removed looks like the specimen.

    Parameters
    ----------
    mask
        Nonzero where a pixel must not count in measuring the stripes. It is still corrected.
        NaN, infinite and no-data pixels do not count either, and stay as they are.
    strength
        1 is automatic. Less removes that share of the stripes, and more also takes fainter and
        broader ones.
    spatial_axes
        The two axes of a plane, `along` among them. By default they are `along` and the last other
        one that is not the channel axis, or the last two.
    $options

    Returns
    -------
    Result
        Its `image` is float32, or float64 for float64 input. For an array in memory,
        `settings["removed"]` and `settings["remaining"]` say in words what was removed and what
        is left. `settings["stripes"]` has, for each plane, the `kind` (offset, gain, ripple or
        none), the `size` and the gains' `zero` of its strongest pattern, and a list of all its
        `patterns`. A size is a root mean square, in the image's units or as a share.

    References
    ----------
    $method

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> rng = np.random.default_rng(0)
    >>> striped = rng.normal(100, 1, (96, 96)) + rng.normal(0, 5, (1, 96))
    >>> result = kreg.destripe(striped)
    >>> result.settings["along"], result.settings["stripes"][0]["kind"], round(result.image.std())
    (0, 'offset', 1)
    """
    return _run("destripe", locals())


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
    return inverted(**locals())
