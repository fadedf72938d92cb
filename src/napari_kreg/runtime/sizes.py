"""Amounts of memory, in words."""


def readable(size: float) -> str:
    """A number of bytes, for a message."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"
