"""Read a mask as a drawing program, ImageJ or a script saved it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg.files.formats import read_image
from napari_kreg.image.model import Image
from napari_kreg.runtime import advice
from napari_kreg.runtime.warning import warn


def read_mask(path: Path, *, labels: bool = False) -> Image:
    """A mask without colour samples or axes of one pixel, where nonzero means missing.

    With `labels`, the values must be label numbers, which a palette's indices are.
    """
    mask = read_image(path)
    if mask.lut is not None and mask.lut[:, 0].any() and not mask.lut[:, -1].any():
        warn(
            f"{path.name} has an inverting LUT, so what ImageJ shows dark is missing; "
            f"{advice.of('mask_invert')} if the white is."
        )
    shown = _without_samples(mask, path, labels=labels and mask.coded is None)
    if mask.coded is not None:
        # In a palette without black, the first entry is the background.
        no_black = mask.display.get("palette") and shown.data.all()
        if labels or no_black or mask.display.get("booleans"):
            shown = replace(shown, data=mask.coded, stored=None)
    return shown.squeezed()


def _without_samples(mask: Image, path: Path, *, labels: bool) -> Image:
    if "S" not in mask.names:
        return mask
    samples = np.moveaxis(mask.data, mask.names.index("S"), 0)
    axes = tuple(axis for axis in mask.axes if axis.name != "S")
    mask = replace(mask, axes=axes, alpha=False, stored=None)
    has_alpha = len(samples) in (2, 4)
    colors = samples[:-1] if has_alpha else samples
    if not labels:
        return replace(mask, data=_painted(colors, samples[-1] if has_alpha else None))
    if (colors != colors[0]).any():
        raise ValueError(f"{path.name} holds colours, not label numbers; leave the label out.")
    return replace(mask, data=colors[0])


def _painted(colors: Any, opacity: Any) -> Any:
    not_black = (colors != 0).any(axis=0)
    if opacity is None or opacity.all():
        return not_black
    visible = opacity != 0
    # On a transparent sheet any stroke counts, a black one too, unless black is the backdrop
    # of other strokes.
    return visible & not_black if (visible & not_black).any() else visible
