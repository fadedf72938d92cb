"""How to set an option, in the words of the door that the user came by.

A message names the option, as in `f"choose one {advice.of('series')}."`, and is never rewritten.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

Door = Literal["python", "command", "panel", "folder"]

# For Python, the command line, a panel, and the window that applies a panel to a folder. An entry
# that is left out is the command line's.
_WORDS: dict[str, tuple[str, ...]] = {
    "axes": ("as an xarray's dimensions", "with --axes", "in the layer's axis labels"),
    "series": ("with kreg.read(path, series=...)", "with --series", "on the command line"),
    "stack": ("read them one by one", "leave --stack out"),
    "dtype": ("with astype", "with --dtype", "with the layer's “Convert data type”"),
    "overwrite": ("give overwrite=True", "add --overwrite", "delete it", "tick “Replace”"),
    "update": ("give overwrite=True", "add --update or --overwrite", "", "tick “Replace”"),
    "mask": ("give a mask", "give --mask", "choose a mask", "choose masks"),
    "mask_invert": ("invert the mask", "add --mask-invert", "tick “Invert”", "tick “Invert”"),
    "blend": ("give blend=False", "add --no-blend", *["untick “Blend values”"] * 2),
    "spacing": ("give spacing", "give --spacing", "give the layer a scale"),
    "volume": ("give spatial_axes", "--axes or --volume settles this", "choose under “Work on”"),
    "optics": (
        'give a psf, or psf="estimate"',
        "--estimate-psf finds one in the image. Or give --na with --wavelength, --psf, --sigma, "
        "--fwhm or --recipe",
        *["choose another blur"] * 2,
    ),
    "na": ('give "na"', "--wavelength goes with --na", *["enter it under “Aperture”"] * 2),
    "wavelength": (
        'give "wavelength_nm"',
        "--na needs --wavelength, in nanometres; or give --estimate-psf",
        *["enter it under “Light”"] * 2,
    ),
    "max_iter": (
        "raise max_iter",
        "try a higher --max-iter",
        *["raise “Most iterations” under Expert settings"] * 2,
    ),
    "psf_remove_background": (
        "remove the background",
        "remove the background (--psf-remove-background)",
        *["remove the background"] * 2,
    ),
    "psf_center": ("centre it", "centre it (--psf-center)", "centre it", "centre it"),
}
_DOORS = ("python", "command", "panel", "folder")
_door: ContextVar[Door] = ContextVar("door", default="python")


@contextmanager
def door(name: Door) -> Iterator[None]:
    """Word the advice that is given inside the block for this door."""
    token = _door.set(name)
    try:
        yield
    finally:
        _door.reset(token)


def of(option: str) -> str:
    words = _WORDS[option]
    return dict(zip(_DOORS, words, strict=False)).get(_door.get()) or words[1]


def name_of(option: str) -> str:
    return f"--{option.replace('_', '-')}" if _door.get() == "command" else option
