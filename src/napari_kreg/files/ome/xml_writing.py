"""Write OME-XML through ome-types, whose classes follow the schema."""

import warnings
from typing import Any

import ome_types
from ome_types import model

from napari_kreg.files import notes
from napari_kreg.files.ome.xml_reading import cleaned
from napari_kreg.image import units
from napari_kreg.image.acquisition import Plane
from napari_kreg.image.model import Image
from napari_kreg.runtime.version import package_version
from napari_kreg.runtime.warning import warn

_TYPES = {"float32": "float", "float64": "double"}
_MODES = {mode.value for mode in model.Channel_AcquisitionMode}
_USUAL_MODES = {True: "LaserScanningConfocalMicroscopy", False: "WideField", None: None}
# These describe how the input's pixels were stored.
_STALE = ("openmicroscopy.org/omero/dimension/modulo", "openmicroscopy.org/PyramidResolution")


def document(image: Image) -> str:
    """The axes are any of T, C and Z, then YX, YXS or SYX."""
    ome, earlier = _inherited(image)
    lens = image.optics
    has_no_place = lens.pinhole_airy or lens.processed or lens.modality not in (None, *_MODES)
    nameless = ("optics",) if has_no_place else ()
    extras = image.extras(only=("origins", "alpha", *nameless))
    description = notes.written(image.display.get("Description"), image.record, extras)
    entries: dict[str, Any] = {
        "id": "Image:0",
        "name": cleaned(image.display.get("Name") or "Image0"),
        "description": cleaned(description) or None,
        "pixels": _pixels(image, earlier.pixels.channels if earlier else []),
    }
    if earlier:
        kept = {a.id for a in ome.structured_annotations or () if a.namespace not in _STALE}
        entries["annotation_refs"] = [ref for ref in earlier.annotation_refs if ref.id in kept]
        for key in ("acquisition_date", "instrument_ref", "objective_settings", "stage_label"):
            entries[key] = getattr(earlier, key)
        entries["imaging_environment"] = earlier.imaging_environment
    if not ome.instruments and (image.optics.na or image.optics.refractive_index):
        objective = model.Objective(id="Objective:0", lens_na=image.optics.na)
        ome.instruments = [model.Instrument(id="Instrument:0", objectives=[objective])]
        entries["instrument_ref"] = model.InstrumentRef(id="Instrument:0")
        entries["objective_settings"] = model.ObjectiveSettings(
            id=objective.id, refractive_index=image.optics.refractive_index
        )
    ome.images = [model.Image(**entries)]
    return '<?xml version="1.0" encoding="UTF-8"?>' + ome_types.to_xml(ome).strip()


def _inherited(image: Image) -> tuple[model.OME, model.Image | None]:
    """A document with the instruments and annotations of an OME input, and that input's entry."""
    ome = model.OME(creator=f"napari-kreg {package_version()}")
    if "xml" not in image.display:
        return ome, None
    text, series = image.display["xml"]
    try:
        with warnings.catch_warnings(action="ignore"):
            source = ome_types.from_xml(text, validate=False)
            earlier = source.images[series]
    except Exception:  # the parser has exception types of its own
        warn("The input's OME-XML breaks the schema, so its annotations are not copied.")
        return ome, None
    ome.instruments = source.instruments
    if source.structured_annotations:
        ome.structured_annotations = source.structured_annotations
    return ome, earlier


def _pixels(image: Image, earlier: list[model.Channel]) -> model.Pixels:
    leading = [name for name in reversed(image.names) if name in "TCZ"]
    count, samples = image.length("C"), image.length("S")
    entries: dict[str, Any] = {f"size_{name.lower()}": image.length(name) for name in "TZYX"}
    for name in "TZYX":
        axis = image.axis(name)
        key = "time_increment" if name == "T" else f"physical_size_{name.lower()}"
        known = axis.unit in (units.SECONDS if name == "T" else units.MICROMETERS)
        symbol = units.ome_symbol(axis.unit) if known else None if name == "T" else "pixel"
        if axis.size and symbol and axis.unit != "inch":
            entries |= {key: axis.size, f"{key}_unit": symbol}
    if samples > 1:
        entries["interleaved"] = image.names.endswith("S")
    inherited = [dict(c) for c in earlier] if len(earlier) == count else [{}] * count
    entries["type"] = _TYPES.get(image.data.dtype.name, image.data.dtype.name)
    entries["dimension_order"] = "".join(dict.fromkeys([*"XY", *leading, *"CZT"]))
    return model.Pixels(
        id="Pixels:0",
        size_c=count * samples,
        channels=[_channel(image, index, own) for index, own in enumerate(inherited)],
        tiff_data_blocks=[
            model.TiffData(ifd=0, plane_count=count * image.length("T") * image.length("Z"))
        ],
        planes=[_plane(plane) for plane in image.planes],
        **entries,
    )


def _channel(image: Image, index: int, inherited: dict[str, Any]) -> model.Channel:
    def own(values: Any) -> Any:
        return values[index] if values and len(values) == image.length("C") else None

    entries = {key: value for key, value in inherited.items() if value and key != "color"}
    entries |= {"id": f"Channel:0:{index}", "samples_per_pixel": image.length("S")}
    if name := own(image.channel_names):
        entries["name"] = cleaned(name)
    if color := own(image.channel_colors):
        entries["color"] = f"#{color}"
    for kind in ("emission", "excitation"):
        if wavelength := own(getattr(image.optics, f"{kind}_nm")):
            entries |= {f"{kind}_wavelength": wavelength, f"{kind}_wavelength_unit": "nm"}
    if own(image.optics.transmitted):
        entries.setdefault("illumination_type", "Transmitted")
    optics = image.optics
    if mode := optics.modality if optics.modality in _MODES else _USUAL_MODES[optics.confocal]:
        entries.setdefault("acquisition_mode", mode)
    return model.Channel(**entries)


def _plane(plane: Plane) -> model.Plane:
    entries: dict[str, Any] = {}
    for key, seconds in (("delta_t", plane.time), ("exposure_time", plane.exposure)):
        if seconds is not None:
            entries |= {key: seconds, f"{key}_unit": "s"}
    for name, value in zip("xyz", plane.position, strict=True):
        if value is not None:
            unit = "µm" if plane.metric else "reference frame"
            entries |= {f"position_{name}": value, f"position_{name}_unit": unit}
    return model.Plane(the_t=plane.t, the_z=plane.z, the_c=plane.c, **entries)
