"""The classical methods, in the image's units and with the conventions of the restorations."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage
from skimage import restoration

from napari_kreg.analysis.classical import deconvolvers, denoisers, destripers
from napari_kreg.analysis.filters import as_stack, fill_nearest
from napari_kreg.analysis.layout import Layout
from napari_kreg.analysis.raw import RawImage
from napari_kreg.image.windows import Piece, tiles, whole
from napari_kreg.options import OPTIONS, TASKS, entry
from napari_kreg.options.values import COUNT, INTEGER, OneOf, budget, require_room_for
from napari_kreg.resolve import Scene
from napari_kreg.resolve.measuring import read_planes
from napari_kreg.runtime.dtypes import float_dtype
from napari_kreg.runtime.progress import Callback, report

_TILE = 128
_BYTES_PER_PIXEL = 90
_DENOISERS = {
    "Gaussian": denoisers.gaussian,
    "median": denoisers.median,
    "non-local means": denoisers.non_local_means,
}
_DESTRIPERS = {"line medians": destripers.line_medians, "Fourier filter": destripers.fourier_filter}


@entry
def baselines(
    image: Any,
    *,
    mask: Any = None,
    psf: Any = None,
    factor: int | Sequence[int] = 1,
    task: str | None = None,
    along: int | None = None,
    align: str = "center",
    methods: Sequence[str] | None = None,
    iterations: int | None = None,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    memory: float | str | None = None,
    progress: Callback = None,
) -> dict[str, np.ndarray]:
    """Restore an image by the classical methods that fit its damage, keyed by their names.

    With a `factor` that is "bicubic". Otherwise, with a `psf`, it is "Wiener", whose balance is
    estimated from the image, and "Richardson-Lucy", with momentum and an unobserved margin. With
    neither it is "biharmonic". Missing pixels are always filled biharmonically first.

    Parameters
    ----------
    task
        "denoise" gives "Gaussian", "median" and "non-local means", each set from the image's noise.
        "destripe" gives "line medians" and "Fourier filter". The others follow from the damage.
    along
        The axis that the stripes run along, or nearly. By default it is found in each plane.
    methods
        The names of those to run, if not all that fit.
    iterations
        Of Richardson-Lucy. By default, as many as best predict pixels that it was not shown.
    $options

    Returns
    -------
    dict of ndarray
        Float32 (float64 for float64), and never rescaled.

    References
    ----------
    W. H. Richardson, J. Opt. Soc. Am. 62, 55 (1972); L. B. Lucy, Astron. J. 79, 745 (1974). The
    momentum is that of E. Wernersson et al., "Deconwolf", Nature Methods 21, 1245 (2024).
    Non-local means are those of Buades, Coll and Morel, and the Fourier filter follows Raven.

    Examples
    --------
    >>> list(baselines(np.ones((16, 16)), psf=1.5))
    ['Wiener', 'Richardson-Lucy']
    """
    scene = read_planes(
        image, mask, psf=psf, factor=factor, channel_axis=channel_axis, spatial_axes=spatial_axes
    )
    OPTIONS["align"].read("align", align)
    iterations = None if iterations is None else COUNT("iterations", iterations)
    source, steps = Layout.of(scene.axes), scene.factor
    target = source.resized(np.multiply(source.spatial_shape, steps).tolist())

    fitting = fitting_methods(psf, steps, task)
    line = _axis_in_plane(along, scene)
    raw = RawImage(scene, None, None) if task == "denoise" else None
    for method in methods or ():
        OneOf(fitting)("methods", method)
    if memory is not None:  # these methods take a plane or a volume whole, or not at all
        read = 9 * source.channels * math.prod(source.spatial_shape)
        budget(memory, read + _BYTES_PER_PIXEL * math.prod(target.spatial_shape))
    pixels = len(methods or fitting) * math.prod(target.shape)
    require_room_for("The results", 4 * pixels, "take a few planes at a time")
    results = {
        name: np.empty(target.shape, float_dtype(scene.image.dtype)) for name in methods or fitting
    }
    psfs, everything = [one.values for one in scene.psfs], [whole(source.spatial_shape)]
    for frame, channel, window in source.places("Running the classical methods", everything):
        index = source.within(frame, window, channel)
        (values,), (missing,) = source.read(scene.image, scene.whole_mask, index)
        filled = fill_biharmonic(values, missing)
        for method, result in results.items():
            restored = filled
            if method == "bicubic":
                restored = _bicubic(filled, steps, align)
            elif method == "Wiener":
                restored = deconvolvers.wiener(filled, psfs[channel])
            elif method == "Richardson-Lucy":
                restored = deconvolvers.richardson_lucy(filled, psfs[channel], iterations)
            elif method in _DENOISERS and raw is not None:
                noise = raw.noise(frame, channel)
                if noise is not None and not noise.is_absent:
                    restored = _DENOISERS[method](filled, noise)
            elif method in _DESTRIPERS:
                stripes = _DESTRIPERS[method]
                clean = [destripers.destriped(one, line, stripes) for one in as_stack(filled)]
                restored = np.reshape(clean, filled.shape)
            target.part(result, frame, channel, whole(target.spatial_shape))[...] = restored
    return {name: scene.unpadded(result) for name, result in results.items()}


def fitting_methods(
    psf: Any = None, factor: int | Sequence[int] = 1, task: str | None = None
) -> tuple[str, ...]:
    if OneOf((None, *TASKS))("task", task) in ("denoise", "destripe"):
        if psf is not None or np.max(factor) > 1:
            raise ValueError(f"task is {task!r}, which takes no psf and no factor: leave one out.")
        return tuple(_DENOISERS if task == "denoise" else _DESTRIPERS)
    if np.max(factor) > 1:
        return ("bicubic",)
    if task == "deblur" and psf is None:
        raise ValueError("task is 'deblur', but psf is None: give the PSF.")
    return ("biharmonic",) if psf is None else ("Wiener", "Richardson-Lucy")


def _axis_in_plane(along: Any, scene: Scene) -> int | None:
    if along is None:
        return None
    count = len(scene.axes.shape) - scene.padded
    plane = [axis - scene.padded for axis in scene.axes.spatial[-2:]]
    if not -count <= INTEGER("along", along) < count or along % count not in plane:
        raise ValueError(f"along is {along}: give an axis of the plane, {plane[0]} or {plane[1]}.")
    return plane.index(along % count)


def fill_biharmonic(
    values: np.ndarray, missing: np.ndarray, wanted: np.ndarray | None = None
) -> np.ndarray:
    """scikit-image's biharmonic fill, in overlapping tiles so that it can be cancelled.

    A volume is filled plane by plane, since the direct solver takes minutes in 3D. Only the
    pixels of `wanted` (default: all missing) are sure to be filled this way.
    """
    if missing.all():
        raise ValueError("A whole plane is missing, so there is nothing to fill it from.")
    wanted = missing if wanted is None else wanted
    filled = fill_nearest(values, missing)
    lost = [np.moveaxis(as_stack(missing), axis, 0).all(axis=(1, 2)).mean() for axis in range(3)]
    stacks = [np.moveaxis(as_stack(a), int(np.argmin(lost)), 0) for a in (filled, missing, wanted)]
    for plane, holes, needed in zip(*stacks, strict=True):
        if needed.any() and not holes.all():
            _fill_tiles(plane, holes, needed)
    return filled


def _fill_tiles(plane: np.ndarray, missing: np.ndarray, wanted: np.ndarray) -> None:
    distance = ndimage.distance_transform_edt(missing)
    for tile in tiles(plane.shape, max(_TILE, 8 * int(distance.max()))):
        report()
        if not wanted[tile].any():
            continue
        piece = Piece.of(tile, 8 + 4 * int(distance[tile].max()), plane.shape)
        # scikit-image fails on a mask with even gaps in memory, such as one colour of a picture.
        some, holes = plane[piece.around], np.ascontiguousarray(missing[piece.around])
        filled = restoration.inpaint_biharmonic(some.squeeze(), holes.squeeze())
        plane[tile] = filled.reshape(some.shape)[piece.inner]


def _bicubic(values: np.ndarray, steps: Sequence[int], align: str) -> np.ndarray:
    stride = 1 / np.array(steps)
    offset = (stride - 1) / 2 if align == "center" else 0 * stride
    shape = tuple(np.multiply(values.shape, steps))
    return ndimage.affine_transform(values, stride, offset, shape, order=3, mode="reflect")
