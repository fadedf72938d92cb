"""`read`, `write`, `suggest` and `estimate_flat_field`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_kreg import files
from napari_kreg.api.tasks import ImageLike
from napari_kreg.image import Axis, Image, arrays
from napari_kreg.image.labelled import has_own_ticks, to_xarray
from napari_kreg.image.model import guessed_axes
from napari_kreg.image.names import UNKNOWN
from napari_kreg.options import entry, values
from napari_kreg.resolve import Step, resolve
from napari_kreg.resolve.axes import named_as_used, position, with_channels_at
from napari_kreg.resolve.inputs import as_image, is_path
from napari_kreg.resolve.step import PANEL
from napari_kreg.result import Result
from napari_kreg.runtime.progress import Progress
from napari_kreg.runtime.warning import warn

if TYPE_CHECKING:
    import xarray

    from napari_kreg.recipe import Recipe


def read(path: str | os.PathLike[str] | Result, *, series: int | None = None) -> xarray.DataArray:
    """Read an image with its axes, pixel sizes, channels and optics.

    Parameters
    ----------
    path
        A file of any format that the plugin opens. It may also be a `Result`, to have that with
        names and coordinates.
    series
        Which image of a file that holds several, counted from 0.

    Returns
    -------
    xarray.DataArray
        Its dimensions are those of T, C, Z, Y, X and S, for a colour's samples, that the file
        has; any other is `dim_N`. Coordinates are in µm and s, or count pixels where the file gives
        no size. Channel names and wavelengths are coordinates along C. `attrs` has the objective,
        and the `record` of how napari-kreg made the file. Above 16 MB, the data are a Dask array
        that reads the file when it is computed.

    Examples
    --------
    >>> import numpy as np, tempfile, tifffile
    >>> import napari_kreg as kreg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tifffile.imwrite(f"{folder}/a.ome.tif", np.zeros((5, 8, 8), "u2"),
    ...                      metadata={"axes": "ZYX", "PhysicalSizeZ": 0.5})
    ...     image = kreg.read(f"{folder}/a.ome.tif")
    >>> image.dims, image["Z"].values.tolist()
    (('Z', 'Y', 'X'), [0.0, 0.5, 1.0, 1.5, 2.0])
    """
    if not (is_path(path) or isinstance(path, Result)):
        raise TypeError(f"path is a {type(path).__name__}: give a file's name, or a Result.")
    series = None if series is None else values.INDEX("series", series)
    return to_xarray(_recorded(as_image(path, series=series)))


def write(
    path: str | os.PathLike[str], result_or_image: ImageLike, *, overwrite: bool = False
) -> Path:
    """Save a result or an image with its calibration, and the record of every step that made it.

    The file appears whole or not at all. Lazy data are computed piece by piece.

    Parameters
    ----------
    path
        Its suffix sets the format, such as `.ome.tif`, `.tif` or `.ome.zarr`. It is never one of
        the files that the image was made from.
    result_or_image
        A `Result`, an xarray, an array, or the path of a file to convert.
    overwrite
        Replace any other file of this name. By default only an earlier result is replaced.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import numpy as np, tempfile
    >>> import napari_kreg as kreg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = kreg.write(f"{folder}/filled.tif", kreg.inpaint(np.ones((8, 8)), np.eye(8)))
    ...     kreg.read(path).attrs["record"]["filled"]["pixels"]
    8
    """
    if not is_path(path):
        raise TypeError(f"path is a {type(path).__name__}: give the file's name first.")
    target = Path(path).expanduser()
    image = _recorded(as_image(result_or_image))
    inputs = [part for source in image.sources for part in files.members(source)]
    if files.harmful_outputs(inputs, [target, *files.companions(target)]):
        raise ValueError(f"{target} would be written over or into an input; use another name.")
    image = _with_rows_and_columns(image)
    files.check_writable(image, target)
    replaces = values.switch("overwrite", overwrite)
    if not replaces and os.path.lexists(target) and not files.read_record(target):
        raise FileExistsError(
            f"{target} exists, and is no earlier result; give overwrite=True to replace it."
        )
    files.write_image(image, target, overwrite=replaces or os.path.lexists(target))
    for axis in filter(has_own_ticks, image.axes):
        warn(
            f"{target.name} has no place for the coordinates along {axis.dim}: keep them yourself."
        )
    return target


@entry
def suggest(
    image: Any,
    mask: Any = None,
    *,
    channel_axis: int | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Recipe:
    """The steps that an image shows a need for, and no others.

    It looks at the middle of a few planes. Deblurring is suggested only where the image names its
    optics and its pixel size, and it then stands in for denoising.

    Parameters
    ----------
    image
        An array, an xarray, the path of a file, or a `Result`.
    mask
        Nonzero where you have marked damage. Give it to the recipe's `run` too.
    channel_axis
        Of an array that does not name its axes. A last axis of 3 or 4 is taken for colours.
    $options

    Returns
    -------
    Recipe
        With `steps`, of which there may be none.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> image = np.random.default_rng(0).poisson(20 + 100 * np.hanning(96), (96, 96))
    >>> kreg.suggest(image).to_dict()["steps"]
    [{'task': 'denoise'}]
    """
    from napari_kreg.recipe import Recipe, suggestion  # slow to import

    source = as_image(image)
    if len(shape := source.shape) < 2:
        raise ValueError(f"image has shape {shape}: give one with at least two axes.")
    source = named_as_used(source)
    is_unnamed = source.channel_axis is None and UNKNOWN in source.names
    if channel_axis is None and not (is_unnamed and shape[-1] in (3, 4)):
        return suggestion.look(source, mask).recipe
    channel = position("channel_axis", -1 if channel_axis is None else channel_axis, shape)
    steps = suggestion.look(with_channels_at(source, channel), mask).recipe.steps
    # Beside letters, the number serves only images that name no channels.
    letters = ["ZYX" if vars(step).get("volume") else "YX" for step in steps]
    pairs, number = zip(steps, letters, strict=True), channel - len(shape)
    return Recipe(steps=[s.replace(channel_axis=number, spatial_axes=own) for s, own in pairs])


@entry
def estimate_flat_field(
    images: Any,
    *,
    dark: float | str | os.PathLike[str] | None = None,
    channel_axis: int | str | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Estimate the uneven lighting, and the dust, that images of many different fields share.

    Parameters
    ----------
    images
        A stack, or a list of images or of their files.
    dark
        The file of a dark frame, or the camera's offset.
    $options

    Returns
    -------
    Result
        What the camera would record of an even field, with any channels first. Write it, and give
        that file to a recipe's flat-field step, with the same `dark`.

    Raises
    ------
    ValueError
        If the planes are too few, or too alike to tell the specimen from the lighting.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> rng = np.random.default_rng(0)
    >>> cells = np.kron(rng.random((24, 8, 8)) < 0.2, np.ones((8, 8)))
    >>> tiles = rng.poisson((1 + cells) * np.linspace(100, 200, 64))
    >>> flat = kreg.estimate_flat_field(tiles).image
    >>> round(float(flat[:, -1].mean() / flat[:, 0].mean()))
    2
    """
    from napari_kreg.steps.flattening import estimated

    level = os.fspath(dark) if is_path(dark) else values.ANY_NUMBER("dark", dark or 0)  # type: ignore[arg-type]
    step = Step("flat-field", {"dark": level, "channel_axis": channel_axis})
    each = images if isinstance(images, list | tuple | Iterator) else [images]
    frame = estimated(resolve(step, image, defaults=PANEL) for image in each).squeezed()
    known = replace(frame.without_pixels(), record={"estimate_flat_field": {"dark": level}})
    return Result(frame.data, frame.data, {"dark": level}, _file=known)


def _recorded(image: Image) -> Image:
    """With its record written out, and with the names that a file would give a plain array."""
    if image.done:
        from napari_kreg.recipe.records import recorded  # slow to import

        image = recorded(image)
    data = arrays.computable("image", image.data)
    if np.ma.is_masked(data):  # no file has a place for the mask
        data = arrays.as_floats(data).filled(np.nan)
    axes, is_bare = image.axes, set(image.names) == {UNKNOWN}
    is_photograph = data.ndim > 2 and data.shape[-1] == 3 and data.dtype == np.uint8
    if not image.is_named and is_photograph and (is_bare or image.names.endswith("YXC")):
        axes = (*(guessed_axes(data.shape[:-1]) if is_bare else axes[:-1]), Axis("S"))
    elif not image.is_named and is_bare:
        axes = guessed_axes(data.shape)
    return replace(image, data=data, axes=axes)


def _with_rows_and_columns(image: Image) -> Image:
    """Files know only planes of Y and X, so a cut along Z or T is saved as one."""
    if {"Y", "X"} <= set(image.names):
        return image
    plane = [axis for axis, name in enumerate(image.names) if name not in "CS"][-2:]
    if len(plane) < 2:
        raise ValueError(f"The image is {image.names} {image.data.shape}, which holds no plane.")
    names = dict(zip(plane, "YX", strict=True))
    axes = (replace(axis, name=names.get(i, axis.name)) for i, axis in enumerate(image.axes))
    return replace(image, axes=tuple(axes), planes=(), optics=replace(image.optics, na=None))
