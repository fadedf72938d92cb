"""`read` and `write`."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_kreg import files
from napari_kreg.api.tasks import ImageLike
from napari_kreg.image import Image
from napari_kreg.image.labelled import to_xarray
from napari_kreg.image.model import guessed_axes, is_photograph
from napari_kreg.notebook.wording import in_python_terms
from napari_kreg.options import values
from napari_kreg.resolve.inputs import as_image, is_path, says_more_than_pixels
from napari_kreg.result import Result

if TYPE_CHECKING:
    import xarray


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
    with in_python_terms():
        return to_xarray(as_image(path, series=series))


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
    with in_python_terms():
        image = as_image(result_or_image)
        if not says_more_than_pixels(result_or_image):
            image = _of_bare_array(image)
        inputs = [part for source in image.sources for part in files.members(source)]
        if files.harmful_outputs(inputs, [target, *files.companions(target)]):
            raise ValueError(f"{target} would be written over or into an input; use another name.")
        image = _with_rows_and_columns(image)
        files.check_writable(image, target)
        replaces = values.switch("overwrite", overwrite)
        if not replaces and os.path.lexists(target):
            if not files.read_record(target):
                raise FileExistsError(
                    f"{target} exists, and is no earlier result; give overwrite=True to replace it."
                )
            replaces = True
        files.write_image(image, target, overwrite=replaces)
    return target


def _of_bare_array(image: Image) -> Image:
    data = image.data
    if np.ma.is_masked(data):  # no file has a place for the mask
        data = data.astype(np.result_type(data.dtype, np.float32)).filled(np.nan)
    if is_photograph(data):
        return replace(image, data=data, axes=(*guessed_axes(data.shape[:-1]), files.Axis("S")))
    return replace(image, data=data)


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
