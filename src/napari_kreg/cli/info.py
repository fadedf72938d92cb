"""The command `info`."""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path

from napari_kreg import files
from napari_kreg.cli import optics
from napari_kreg.cli.console import Console

_LONGEST_VALUE = 200


def run(arguments: Namespace, console: Console) -> int:
    code = 0
    for path in arguments.inputs:
        try:
            with console.warnings_about(path.name):
                console.say(_describe(path, files.read_image(path, arguments.series)))
        except (OSError, ValueError) as error:
            console.error(error, path.name)
            code = 1
    return code


def _describe(path: Path, image: files.ImageFile) -> str:
    record = image.record if isinstance(image.record, dict) else {}
    known = [axis for axis in image.axes if axis.size and axis.unit != "inch"]
    sizes = [f"{a.name} {a.size:.6g} {a.unit or ''}".strip() for a in known]
    dots = [f"{a.name} {1 / a.size:.4g} dpi" for a in image.axes if a.size and a.unit == "inch"]
    lens = image.optics
    by_flag = {"wavelength": lens.emission_nm, "excitation": lens.excitation_nm}
    figures = vars(lens) | by_flag | {"modality": lens.microscope, "pinhole": lens.pinhole_airy}
    through = [
        f"channel {index}" for index, is_through in enumerate(lens.transmitted) if is_through
    ]
    rows = {
        "axes": image.names,
        "shape": " x ".join(map(str, image.data.shape)),
        "type": str(image.data.dtype),
        "pixel size": ", ".join(sizes),
        "print size": ", ".join(dots),
        "channels": ", ".join(image.channel_names or ()),
        "colours": ", ".join(f"#{color}" for color in image.channel_colors or ()),
        "optics": optics.in_words(figures),
        "modality": lens.modality,
        "transmitted": ", ".join(through),
        "processed": lens.processed,
        "made by": record and f"napari-kreg {record.get('version')}",
        **{key: record.get(key) for key in ("source", "mask", "guide")},
    }
    lines = [str(path), *(f"  {key + ':':11} {value}" for key, value in rows.items() if value)]
    for section in ("recipe", "settings", "find_defects"):
        if record.get(section):
            lines.append(f"  {section}:")
            for key, value in record[section].items():
                text = json.dumps(value)
                lines.append(
                    f"    {key}: {text[:_LONGEST_VALUE]}{'...' * (len(text) > _LONGEST_VALUE)}"
                )
    return "\n".join(lines)
