"""Unit names. OME-Zarr's spelling is the common one; the TIFF flavours have their own."""

# name: (µm or seconds, OME-XML symbol, other spellings)
_LENGTHS = {
    "angstrom": (1e-4, "Å", ("å", "\\u00c5")),
    "picometer": (1e-6, "pm", ()),
    "nanometer": (1e-3, "nm", ("nanometre",)),
    "micrometer": (1.0, "µm", ("μm", "um", "micron", "microns", "micrometre", "\\u00b5m")),
    "millimeter": (1e3, "mm", ("millimetre",)),
    "centimeter": (1e4, "cm", ("centimetre",)),
    "meter": (1e6, "m", ("metre",)),
}
_TIMES = {
    "nanosecond": (1e-9, "ns", ()),
    "microsecond": (1e-6, "µs", ("μs", "us", "usec")),
    "millisecond": (1e-3, "ms", ("msec",)),
    "second": (1.0, "s", ("sec",)),
    "minute": (60.0, "min", ()),
    "hour": (3600.0, "h", ("hr",)),
    "day": (86400.0, "d", ()),
}
MICROMETERS = {name: size for name, (size, _, _) in _LENGTHS.items()}
SECONDS = {name: size for name, (size, _, _) in _TIMES.items()}
# Inches are no length here on purpose: dots per inch are a print setting, not a calibration.
INCH = 25400.0  # in µm
_SPELLINGS = {**_LENGTHS, **_TIMES, "inch": (INCH, "in", ("inches",))}
_NAMES = {
    spelling: name
    for name, (_, symbol, others) in _SPELLINGS.items()
    for spelling in (name, name + "s", symbol.lower(), *others)
}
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
    return _SPELLINGS[unit][1] if unit in _SPELLINGS else None


def imagej_name(unit: str | None) -> str:
    special = {"micrometer": "micron", "microsecond": "us", "second": "sec"}
    if unit in ("inch", "angstrom", *special):
        return special.get(unit, unit)
    name = ome_symbol(unit) or unit or "pixel"
    return name.encode("ascii", "backslashreplace").decode()
