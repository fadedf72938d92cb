"""Why a file is refused: it is broken, cut short, or too large to be read."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

MOST_PIXELS = 10**11
MOST_PIECES = 10**8
LARGEST_PIECE_BYTES = 2 * 10**9


class UnreadableError(ValueError):
    """A file's content is not what its format requires."""


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises on a broken file into one sentence."""
    try:
        yield
    except (UnreadableError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each codec has exception types of its own
        cause = " ".join(str(error).split())[:120].rstrip(".") or type(error).__name__
        raise UnreadableError(
            f"{path.name} is truncated, damaged or not of the type that its name says ({cause})."
        ) from error


def require_bytes(needed: int, there: int) -> None:
    if there < needed:
        raise ValueError(f"{there} of {needed} bytes are there")


def require_sane(
    path: Path, shape: Sequence[int], itemsize: int, piece: Sequence[int] | None = None
) -> None:
    """`piece` is the shape of what has to be decoded at once: a chunk, a strip or a picture."""
    pixels = math.prod(map(int, shape))
    per_piece = math.prod(map(int, piece or ()))
    if piece and per_piece * itemsize > LARGEST_PIECE_BYTES:
        raise UnreadableError(
            f"{path.name} is stored in chunks of {per_piece * itemsize / 1e9:.3g} GB, and the "
            f"limit is {LARGEST_PIECE_BYTES / 1e9:g} GB; save it in smaller chunks or tiles."
        )
    if pixels > MOST_PIXELS:
        raise UnreadableError(
            f"{path.name} has the shape {tuple(shape)}, and the limit is {MOST_PIXELS:.0e} "
            "pixels; restore a part of it."
        )
    if piece and pixels > MOST_PIECES * per_piece:
        raise UnreadableError(
            f"{path.name} is stored in more chunks than the limit of {MOST_PIECES:.0e}; save it "
            "in larger ones."
        )
