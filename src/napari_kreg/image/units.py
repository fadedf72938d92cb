"""Unit names. OME-Zarr's spelling is the common one; the TIFF flavours have their own."""

from __future__ import annotations

# name: (OME-XML symbol, other spellings)
_SPELLINGS = {
    "angstrom": ("Å", ("å", "\\u00c5")),
    "picometer": ("pm", ()),
    "nanometer": ("nm", ("nanometre",)),
    "micrometer": ("µm", ("μm", "um", "micron", "micrometre", "\\u00b5m")),
    "millimeter": ("mm", ("millimetre",)),
    "centimeter": ("cm", ("centimetre",)),
    "meter": ("m", ("metre",)),
    "inch": ("in", ("inches",)),
    "nanosecond": ("ns", ()),
    "microsecond": ("µs", ("μs", "us", "usec")),
    "millisecond": ("ms", ("msec",)),
    "second": ("s", ("sec",)),
    "minute": ("min", ()),
    "hour": ("h", ("hr",)),
    "day": ("d", ()),
}
_NAMES = {
    spelling: name
    for name, (symbol, others) in _SPELLINGS.items()
    for spelling in (name, name + "s", symbol.lower(), *others)
} | {"microns": "micrometer"}

# Inches are absent on purpose: dots per inch are a print setting, not a calibration.
MICROMETERS = {
    "angstrom": 1e-4,
    "picometer": 1e-6,
    "nanometer": 1e-3,
    "micrometer": 1.0,
    "millimeter": 1e3,
    "centimeter": 1e4,
    "meter": 1e6,
}
SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
}
INCH = 25400.0  # in µm
_USUAL_DPI = (72, 75, 96, 120, 144, 150, 180, 240, 300, 350, 360, 600, 720, 1200)
_SCANNER_DPI = (1440, 1600, 2400, 3200, 4800)
_FINEST_PRINT = 20.0  # µm


def is_print(micrometers: float | None, *, declared: bool) -> bool:
    """Whether a pixel size is a printer's or a screen's.

    A size that is `declared` as a calibration is doubted only at the usual dots per inch. One
    from the tags that every drawing program fills must also be small, or a round number.
    """
    if not micrometers:
        return False
    if float(f"{micrometers:.2g}") == float(f"{micrometers:.5g}"):
        return not declared and micrometers == 1e4  # one pixel to the centimetre is "not set"
    usual = _USUAL_DPI if declared else (*_USUAL_DPI, *_SCANNER_DPI)
    if any(abs(INCH / micrometers / dots - 1) < 3e-4 for dots in usual):
        return True
    return not declared and micrometers > _FINEST_PRINT


def canonical(unit: object) -> str | None:
    """The common name of a unit; an unknown one stays as it is, and "pixel" is none."""
    text = str(unit or "").strip()
    if text.lower() in ("", "pixel", "pixels", "px", "reference frame"):
        return None
    return _NAMES.get(text.lower(), text)


def ome_symbol(unit: str | None) -> str | None:
    return _SPELLINGS[unit][0] if unit in _SPELLINGS else None


def imagej_name(unit: str | None) -> str:
    special = {"micrometer": "micron", "microsecond": "us", "second": "sec"}
    if unit in ("inch", "angstrom", *special):
        return special.get(unit, unit)
    name = ome_symbol(unit) or unit or "pixel"
    return name.encode("ascii", "backslashreplace").decode()
