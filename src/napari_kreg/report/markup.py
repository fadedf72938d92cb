"""HTML in which text is always escaped."""

import html
from collections.abc import Iterable, Sequence
from typing import Any


class Html(str):
    """Markup. Any other string is text."""


def tag(name: str, /, *parts: Any, **attributes: Any) -> Html:
    """`parts` may be nested in lists, and empty parts are left out. `class_` is "class"."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    if name in ("img", "meta"):
        return Html(f"<{name}{listed}>")
    return Html(f"<{name}{listed}>{_markup(list(parts))}</{name}>")


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]], **attributes: Any) -> Html:
    head = tag("tr", [tag("th", cell) for cell in header]) if any(header) else None
    body = [tag("tr", [tag("td", cell) for cell in row]) for row in rows]
    return tag("table", head, body, **attributes)


def _markup(content: Any) -> str:
    if isinstance(content, list):
        return "".join(_markup(part) for part in content if part is not None)
    return content if isinstance(content, Html) else html.escape(str(content))
