"""Our lines in a file's free text: how it was made, and what the format has no place for."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from typing import Any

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
