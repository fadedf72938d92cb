"""Settings that were made for one image, in a form that suits others too."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from napari_kreg.image.names import UNKNOWN

if TYPE_CHECKING:
    from napari_kreg.recipe.model import Recipe


def named_axes(numbers: Mapping[str, Any], letters: str) -> dict[str, Any]:
    """A step's axes by the `letters` of its array.

    An axis keeps its number if a plain array, which has no names, would put its letter elsewhere.
    """
    channel = numbers["channel_axis"]
    others = [a for a in range(len(letters)) if channel is None or a != channel % len(letters)]
    usual = dict(zip("XYZ", others[::-1], strict=False)) | {"T": others[0]}

    def by_name(axis: int | None) -> Any:
        is_usual = axis is not None and usual.get(letters[axis]) == axis % len(letters)
        return letters[axis] if axis is not None and is_usual else axis

    spatial = [by_name(axis) for axis in numbers["spatial_axes"]]
    # Without a channel axis, an image that has one was restored channel by channel.
    has_no_loose_channels = channel is not None or "C" not in letters
    are_named = has_no_loose_channels and all(isinstance(n, str) for n in spatial)
    return {
        "spatial_axes": "".join(spatial) if are_named else numbers["spatial_axes"],
        "channel_axis": channel,
        **{name: by_name(numbers[name]) for name in ("time_axis", "along") if name in numbers},
    }


def as_step(step: Any, letters: str, *, channel_is_evident: bool) -> Any:
    """Without the axes that an image with these `letters` names itself, and without fallbacks."""
    changes: dict[str, Any] = {}
    if hasattr(step, "psf"):
        psf = step.psf if step.optics_from_file is None else None
        changes = {"fallback_spacing": None, "psf": psf}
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
        key = "width" if psf.kind == "gaussian" else "spacing"
        lengths = tuple(float(f"{n * ratio:.12g}") for n in getattr(psf, key))
        return psf.model_copy(update={key: lengths})

    psfs = {key: scaled(psf) if _has_lengths(psf) else psf for key, psf in recipe.psfs.items()}
    return recipe.with_psfs(psfs)


def with_fallbacks(asked: Recipe, as_run: Recipe, axes: Mapping[str, Any]) -> Recipe:
    """What was asked for, with what its image answered as a fallback for images that do not."""
    changes = {**axes, "volume": len(axes["spatial_axes"]) == 3, "alpha": as_run.alpha}
    sizes = [psf.pixel_size_um for psf in as_run.psfs.values() if psf.kind == "optics"]
    if sizes or (asked.spacing is None and needs_lengths(as_run)):
        changes["fallback_spacing"] = [*sizes, as_run.spacing][0]
    if (wanted := asked.optics_from_file) is not None:
        changes["psf"] = with_pixel_size(as_run, wanted.pixel_size_um).psf
    return asked.replace(**changes)


def with_pixel_size(recipe: Recipe, micrometres: tuple[float, ...] | None) -> Recipe:
    return with_psfs_changed(recipe, "optics", pixel_size_um=micrometres)


def with_psfs_changed(recipe: Recipe, kind: str, **changes: Any) -> Recipe:
    """Only those of this kind."""
    own = {c: psf.model_copy(update=changes) for c, psf in recipe.psfs.items() if psf.kind == kind}
    return recipe.with_psfs(recipe.psfs | own)


def _has_lengths(psf: Any) -> bool:
    return bool(getattr(psf, "physical", False) or getattr(psf, "spacing", None))


def needs_lengths(recipe: Recipe) -> bool:
    """Whether a PSF is given in the unit of the pixel size."""
    return any(map(_has_lengths, recipe.psfs.values()))
