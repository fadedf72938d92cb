"""A recipe's JSON text: reading it as editors save it, and naming what is wrong with it."""

import difflib
import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from napari_kreg.options import OPTIONS, values

_SWITCHES = {name for name, option in OPTIONS.items() if option.kind is values.switch}
_SWITCH_OR_MORE = {"saturated", "optics_from_file"}

FORMAT_VERSION = 4
VERSION_KEY = "napari_kreg_recipe"


class Section(BaseModel):
    """A part of a recipe: immutable, and with no keys but its own."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        defer_build=True,
    )

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_true_for_one(cls, value: Any, info: ValidationInfo) -> Any:
        name = str(info.field_name)
        annotation = cls.model_fields[name].annotation
        switch = annotation in (bool, bool | None) or name in _SWITCHES | _SWITCH_OR_MORE
        if isinstance(value, bool) and not switch:
            raise ValueError(f'"{name}" is not a switch, but is {json.dumps(value)}.')
        return value


def dumps(settings: Mapping[str, Any]) -> str:
    """One setting, or one step, to a line."""

    def text(key: str, value: Any) -> str:
        if key != "steps" or not value:
            return json.dumps(value)
        return "[\n" + ",\n".join(f"    {json.dumps(step)}" for step in value) + "\n  ]"

    lines = (f"  {json.dumps(key)}: {text(key, value)}" for key, value in settings.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def loads(text: str | bytes) -> Any:
    """Parse JSON in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        if isinstance(text, bytes):
            text = text.decode(json.detect_encoding(text))
        # Old Mac editors end lines with CR alone, and word processors indent with no-break spaces.
        text = re.sub("\r\n?", "\n", text).replace("\xa0", " ").strip("\ufeff\x00\x1a")
        return json.loads(text, object_pairs_hook=_without_repeats)
    except UnicodeDecodeError:
        raise ValueError("The recipe is not text in UTF-8 or UTF-16; save it as UTF-8.") from None
    except json.JSONDecodeError as error:
        raise ValueError(
            f"The recipe is not valid JSON at line {error.lineno}, column {error.colno}: "
            f"{_syntax_fault(error)}."
        ) from None
    except RecursionError:
        raise ValueError("The file is nested too deeply to be a recipe.") from None


def settings_of(document: Any) -> dict[str, Any]:
    """The document's settings, once its format version is known to be readable."""
    if not isinstance(document, Mapping) or VERSION_KEY not in document:
        raise ValueError(
            f'This is not a recipe: it must be a JSON object with "{VERSION_KEY}": '
            f"{FORMAT_VERSION}."
        )
    settings = dict(document)
    version = settings.pop(VERSION_KEY)
    if isinstance(version, bool) or not isinstance(version, int | float) or version < 1:
        raise ValueError(f'"{VERSION_KEY}" must be a format version such as 1, not {version!r}.')
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The recipe has format version {version}, but this napari-kreg reads up to "
            f"{FORMAT_VERSION}; upgrade napari-kreg."
        )
    if version < 4 and isinstance(settings.get("steps"), list):
        settings["steps"] = [*map(_as_in_version_3, settings["steps"])]
    return settings


def _as_in_version_3(step: Any) -> Any:
    """Saturated pixels were filled like any other defect."""
    saturates = isinstance(step, Mapping) and step.get("saturated", False) is not False
    return {"bounds": False, **step} if saturates else step


def explain(error: ValidationError, known_keys: Iterable[str]) -> str:
    """One sentence about the first fault, preferring an unknown key: it often causes the rest."""
    unknown = ("extra_forbidden", "unexpected_keyword_argument")
    fault = min(error.errors(), key=lambda fault: fault["type"] not in unknown)
    # The tags of a union's members, written <like this>, are no keys of the document.
    keys = [str(key) for key in fault["loc"] if not str(key).startswith(("<", "["))]
    path = ".".join(keys)
    if fault["type"] in unknown:
        similar = difflib.get_close_matches(keys[-1].lower(), list(known_keys), n=1)
        hint = f'; did you mean "{similar[0]}"?' if similar and similar != keys[-1:] else "."
        return f"The recipe has an unknown key {json.dumps(path, ensure_ascii=False)}{hint}"
    if fault["type"] == "missing":
        return f'The recipe needs the key "{path}".'
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    rule = re.sub(r"^(Input|Value|Tuple) ", "", fault["msg"]).split(", unable to")[0]
    return f'"{path}" {rule}, but is {repr(fault["input"])[:60]}.'


def _syntax_fault(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if not error.doc.strip():
        return "the file is empty"
    if after.startswith(("//", "/*", "#")):
        return "JSON has no comments"
    if before.endswith(",") and after.startswith(("}", "]")):
        return "remove the comma after the last entry"
    if after.startswith(("“", "”", "'")):
        return 'use straight double quotes (")'
    found = after.partition("\n")[0][:20]
    return f"{error.msg.lower()}, found {found!r}" if found else "it ends too early"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"The recipe gives the key {json.dumps(key)} twice; keep one.")
    return dict(pairs)
