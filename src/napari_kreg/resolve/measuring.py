"""The arguments of a function that measures an image, and does not restore it."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import numpy as np

from napari_kreg.image import arrays
from napari_kreg.resolve.companions import laid, spread
from napari_kreg.resolve.inputs import as_image, as_mask, says_more_than_pixels, without_names
from napari_kreg.resolve.job import Job, resolve
from napari_kreg.resolve.scene import Scene
from napari_kreg.resolve.step import FUNCTION, Step

_P = ParamSpec("_P")
_R = TypeVar("_R")


def read_job(
    task: str,
    image: Any,
    mask: Any = None,
    names: tuple[str, str] = ("image", "mask"),
    **given: Any,
) -> Job:
    """With axes by number only. `names` are what the caller calls the image and the mask."""
    job = resolve(Step(task, given), without_names(image, names[0]))
    mask = None if mask is None else without_names(mask, names[1])
    return job.given(mask, given.get("guide"), names[1])


def read_scene(image: Any, mask: Any = None, **given: Any) -> Scene:
    """`given` may be the axes, `spacing`, `factor`, `psf` and the `names` of `read_job`."""
    given.setdefault("spacing", None)
    return read_job("measure", image, mask, **given).scene


def read_planes(image: Any, mask: Any = None, *, psf: Any, factor: Any, **axes: Any) -> Scene:
    """For `degrade` and `baselines`, which have always read a few numbers in a row as σ or factors.

    So one of them serves every axis, and a short 1D array is not a PSF.
    """

    def lenient(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.ndim == 1 and len(value) <= min(3, ndim):
            value = value.tolist()
        return value[0] if isinstance(value, list | tuple) and np.shape(value) == (1,) else value

    ndim = len(arrays.real_array("image", image).shape)
    psf = {c: lenient(one) for c, one in psf.items()} if isinstance(psf, Mapping) else lenient(psf)
    return read_scene(image, mask, psf=psf, factor=lenient(factor), **axes).in_planes()


def by_name(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Lets a measurement of planes take a path, an xarray or a `Result`, and honour its names."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def named(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if not says_more_than_pixels(args[0] if args else kwargs.get("image")):
            return function(*args, **kwargs)
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        given = bound.arguments
        asked = {name: given[name] for name in ("channel_axis", "spatial_axes")}
        in_planes = replace(FUNCTION, volume=False)
        job = resolve(Step("measure", asked), given["image"], defaults=in_planes)
        are_numbers = np.ravel(asked["spatial_axes"]).dtype.kind in "iu"
        spatial = asked["spatial_axes"] if are_numbers else job.axes.spatial
        given.update(image=job.image.data, channel_axis=job.axes.channel, spatial_axes=spatial)
        if given.get("spacing", ()) is None:
            sizes = [job.image.axes[axis].micrometers for axis in np.ravel(spatial)]
            given["spacing"] = sizes if all(sizes) else None
        for name in given.keys() & {"mask", "raw"}:
            if says_more_than_pixels(given[name]):
                other = (as_mask if name == "mask" else as_image)(given[name], name)
                given[name] = spread(laid(other, job.image, job.axes, name), job.axes.shape)
        return function(*bound.args, **bound.kwargs)

    named.__module__ = "napari_kreg.analysis"  # where pickle finds it
    return named
