"""How a file was made, and what its format has no place for: in its free text, or beside it."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_kreg.files import limits
from napari_kreg.image.model import RECORD_KEY, Image

_EXTRAS_KEY = f"{RECORD_KEY}_metadata"
_LINE = re.compile(rf"^({RECORD_KEY}|{_EXTRAS_KEY}) = (\{{.*\}})$", re.MULTILINE)


def read(image: Image, text: object) -> Image:
    found = {key: json.loads(value) for key, value in _LINE.findall(str(text))}
    return replace(image.with_extras(found.get(_EXTRAS_KEY)), record=found.get(RECORD_KEY))


def written(text: object, record: dict[str, Any] | None, extras: dict[str, Any]) -> str:
    """`text`, with these lines instead of any earlier ones."""
    lines = [_LINE.sub("", str(text or "")).strip()]
    entries = {RECORD_KEY: record, _EXTRAS_KEY: extras}
    lines += [f"{key} = {json.dumps(value)}" for key, value in entries.items() if value]
    return "\n".join(lines).strip()


def companion(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def read_beside(image: Image, path: Path, **expected: Any) -> Image:
    """With what the companion says, if that has the `expected` entries.

    They tell whether another program has written the file anew since.
    """
    if not companion(path).is_file():
        return image
    with limits.reading(companion(path)):
        beside = json.loads(companion(path).read_bytes())
        is_current = all(beside.get(key) == value for key, value in expected.items())
        return image.described(beside.get(RECORD_KEY)) if is_current else image


def write_beside(image: Image, path: Path, **expected: Any) -> None:
    companion(path).write_text(json.dumps({**expected, RECORD_KEY: image.description()}) + "\n")
