"""The command `info`."""

import json
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from napari_kreg import files
from napari_kreg.batch.running import each_warning
from napari_kreg.cli.console import Console
from napari_kreg.image import Image
from napari_kreg.image.record import filled_count, steps_of, task_of
from napari_kreg.resolve import optics

_LONGEST_VALUE = 200


def run(arguments: Namespace, console: Console) -> int:
    code = 0
    for path in arguments.inputs:
        try:
            with each_warning(partial(console.warn, subject=path.name)):
                console.say(_describe(path, files.read_image(path, arguments.series)))
        except (OSError, ValueError) as error:
            console.error(error, path.name)
            code = 1
    return code


def _describe(path: Path, image: Image) -> str:
    record = image.record if isinstance(image.record, dict) else {}
    known = [axis for axis in image.axes if axis.size and axis.unit != "inch"]
    sizes = [f"{a.name} {a.size:.6g} {a.unit or ''}".strip() for a in known]
    dots = [f"{a.name} {1 / a.size:.4g} dpi" for a in image.axes if a.size and a.unit == "inch"]
    lens = image.optics
    figures = vars(lens) | {"wavelength_nm": lens.emission_nm, "pinhole": lens.pinhole_airy}
    through = [f"channel {n}" for n, is_through in enumerate(lens.transmitted, 1) if is_through]
    rows = {
        "axes": image.names,
        "shape": " x ".join(map(str, image.data.shape)),
        "type": str(image.data.dtype),
        "pixel size": ", ".join(sizes),
        "print size": ", ".join(dots),
        "channels": ", ".join(image.channel_names or ()),
        "colours": ", ".join(f"#{color}" for color in image.channel_colors or ()),
        "optics": optics.in_words(figures | {"modality": lens.microscope}),
        "modality": lens.modality,
        "transmitted": ", ".join(through),
        "processed": lens.processed,
        "made by": record and f"napari-kreg {record.get('version')}",
        **{key: record.get(key) for key in ("source", "mask", "guide", "region")},
        "filled": (count := filled_count(record)) and f"{count:,} pixels",
        "lifted": (lifted := record.get("lifted")) and f"{lifted.get('pixels'):,} pixels",
    }
    lines = [str(path), *(f"  {key + ':':11} {value}" for key, value in rows.items() if value)]
    if len(steps := steps_of(record)) > 1:
        lines += ["  steps:", *(f"    {n}. {_in_a_line(step)}" for n, step in enumerate(steps, 1))]
    said = dict.fromkeys(text for step in steps for text in step.get("warnings", ()))
    lines += [f"  warning:    {text}" for text in said]
    for section in ("recipe", "settings", "find_defects"):
        if record.get(section):
            lines.append(f"  {section}:")
            for key, value in record[section].items():
                text = json.dumps(value)
                ellipsis = "..." * (len(text) > _LONGEST_VALUE)
                lines.append(f"    {key}: {text[:_LONGEST_VALUE]}{ellipsis}")
    return "\n".join(lines)


def _in_a_line(step: dict[str, Any]) -> str:
    named = [f"{key} {step[key]}" for key in ("source", "mask", "guide", "region") if step.get(key)]
    asked = [f"{k} {json.dumps(v)[:60]}" for k, v in step.get("asked", {}).items() if k != "task"]
    version = f"version {step.get('version')}"
    return f"{task_of(step)} ({', '.join([*named, *asked, version])})"
