"""Take out of a fitted recipe what holds for its own image only."""

from __future__ import annotations

from typing import Any

from napari_kreg.files.image import UNKNOWN
from napari_kreg.recipe.model import Recipe
from napari_kreg.recipe.psfs import ArrayPSF, GaussianPSF, OpticsPSF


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


def as_step(recipe: Recipe, letters: str, *, channel_is_evident: bool) -> Recipe:
    """Without the axes that an image with these `letters` names itself, and without fallbacks."""
    changes: dict[str, Any] = {"fallback_spacing": None}
    if recipe.optics_from_file is not None:
        changes["psf"] = None
    if channel_is_evident and isinstance(recipe.spatial_axes, str):
        changes |= {"channel_axis": None, "alpha": False}
    if recipe.spatial_axes in ("YX", "ZYX") and UNKNOWN not in letters:
        changes["spatial_axes"] = None
    return recipe.replace(**changes)


def without_pixel_size(fitted: Recipe, micrometres: tuple[float, ...] | None) -> Recipe:
    """With the PSF's lengths in µm, and the pixel size only as a fallback.

    `micrometres` is the recipe's `spacing` in µm, or None if that is no length.
    """
    if fitted.spacing is None or micrometres is None:
        is_idle = set(fitted.spacing or (1,)) == {1} and not needs_lengths(fitted)
        return fitted.replace(spacing=None) if is_idle else fitted
    ratio = micrometres[-1] / fitted.spacing[-1]

    def in_micrometres(psf: Any) -> Any:
        key = "width" if isinstance(psf, GaussianPSF) else "spacing"
        if not _has_lengths(psf):
            return psf
        return psf.model_copy(
            update={key: tuple(float(f"{n * ratio:.12g}") for n in getattr(psf, key))}
        )

    psfs = {channel: in_micrometres(psf) for channel, psf in fitted.psfs.items()}
    return fitted.with_psfs(psfs).replace(spacing=None, fallback_spacing=micrometres)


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
