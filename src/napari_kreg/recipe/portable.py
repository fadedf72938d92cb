"""Take out of a fitted recipe what holds for its own image only."""

from __future__ import annotations

from typing import Any

from napari_kreg.image.model import UNKNOWN
from napari_kreg.recipe.model import Recipe
from napari_kreg.recipe.psfs import ArrayPSF, GaussianPSF, OpticsPSF
from napari_kreg.recipe.steps import Preparation


def named_axes(fitted: Recipe, letters: str) -> dict[str, Any]:
    """The recipe's axes by the `letters` of its array.

    An axis keeps its number if a plain array, which has no names, would put its letter elsewhere.
    """
    channel = None if fitted.channel_axis is None else fitted.channel_axis % len(letters)
    others = [axis for axis in range(len(letters)) if axis != channel]
    usual = dict(zip("XYZ", others[::-1], strict=False)) | {"T": others[0]}

    def by_name(axis: int | None) -> Any:
        is_usual = axis is not None and usual.get(letters[axis]) == axis % len(letters)
        return letters[axis] if axis is not None and is_usual else axis

    spatial = [by_name(axis) for axis in fitted.spatial_axes]
    # Without a channel axis, an image that has one was restored channel by channel.
    are_named = all(isinstance(n, str) for n in spatial) and (
        channel is not None or "C" not in letters
    )
    return {
        "spatial_axes": "".join(spatial) if are_named else fitted.spatial_axes,
        "channel_axis": fitted.channel_axis,
        "time_axis": by_name(fitted.time_axis),
        "along": by_name(fitted.along),
    }


def with_named_plane(step: Preparation, letters: str) -> Preparation:
    axes = Recipe(task="denoise", channel_axis=step.channel_axis, spatial_axes=step.spatial_axes)
    return step.replace(spatial_axes=named_axes(axes, letters)["spatial_axes"])


def as_step(step: Any, letters: str, *, channel_is_evident: bool) -> Any:
    """Without the axes that an image with these `letters` names itself, and without fallbacks."""
    changes: dict[str, Any] = {}
    if isinstance(step, Recipe):
        changes = {"fallback_spacing": None} | (
            {"psf": None} if step.optics_from_file is not None else {}
        )
    if channel_is_evident and isinstance(step.spatial_axes, str):
        changes |= {"channel_axis": None, "alpha": False}
    if step.spatial_axes in ("YX", "ZYX") and UNKNOWN not in letters:
        changes["spatial_axes"] = None
    return step.replace(**changes)


def without_pixel_size(fitted: Recipe, micrometres: tuple[float, ...] | None) -> Recipe:
    """With the PSF's lengths in µm, and the pixel size only as a fallback.

    `micrometres` is the recipe's `spacing` in µm, or None if that is no length.
    """
    if fitted.spacing is None or micrometres is None:
        is_idle = set(fitted.spacing or (1,)) == {1} and not needs_lengths(fitted)
        return fitted.replace(spacing=None) if is_idle else fitted
    fitted = with_lengths_times(fitted, micrometres[-1] / fitted.spacing[-1])
    return fitted.replace(spacing=None, fallback_spacing=micrometres)


def with_lengths_times(recipe: Recipe, ratio: float) -> Recipe:
    """With its PSFs' lengths in another unit."""

    def scaled(psf: Any) -> Any:
        key = "width" if isinstance(psf, GaussianPSF) else "spacing"
        lengths = tuple(float(f"{n * ratio:.12g}") for n in getattr(psf, key))
        return psf.model_copy(update={key: lengths})

    psfs = {key: scaled(psf) if _has_lengths(psf) else psf for key, psf in recipe.psfs.items()}
    return recipe.with_psfs(psfs)


def with_fallbacks(asked: Recipe, fitted: Recipe, letters: str) -> Recipe:
    """What was asked for, with what its image answered as a fallback for images that do not."""
    changes = named_axes(fitted, letters) | {"volume": fitted.volume, "alpha": fitted.alpha}
    sizes = [psf.pixel_size_um for psf in fitted.psfs.values() if isinstance(psf, OpticsPSF)]
    if sizes or (asked.spacing is None and needs_lengths(fitted)):
        changes["fallback_spacing"] = [*sizes, fitted.spacing][0]
    if (wanted := asked.optics_from_file) is not None:
        changes["psf"] = with_pixel_size(fitted, wanted.pixel_size_um).psf
    return asked.replace(**changes)


def with_pixel_size(recipe: Recipe, micrometres: tuple[float, ...] | None) -> Recipe:
    """Of its optics."""
    update = {"pixel_size_um": micrometres}
    return recipe.with_psfs(
        {
            channel: psf.model_copy(update=update) if isinstance(psf, OpticsPSF) else psf
            for channel, psf in recipe.psfs.items()
        }
    )


def _has_lengths(psf: Any) -> bool:
    return bool(
        (isinstance(psf, GaussianPSF) and psf.physical)
        or (isinstance(psf, ArrayPSF) and psf.spacing)
    )


def needs_lengths(recipe: Recipe) -> bool:
    """Whether a PSF is given in the unit of the pixel size."""
    return any(map(_has_lengths, recipe.psfs.values()))
