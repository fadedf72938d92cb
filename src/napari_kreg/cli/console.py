"""What the command prints: results on standard output, all else on standard error."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TextIO

from tqdm import tqdm

EXPECTED_ERRORS = (OSError, ValueError, TypeError, ArithmeticError, MemoryError)

# The library's messages name no flags, so the ones that settle them are added here.
_FLAGS = {
    "remove the background.": "--psf-remove-background",
    "centre it.": "--psf-center",
    "give spacing.": "--spacing",
    "give pixel_size_um.": "--spacing",
}

Bar = Callable[[str, float], None]


class UsageError(ValueError):
    """The command is wrong as a whole, so that no file is tried."""


@dataclass(frozen=True)
class Console:
    """`bars` is None to show progress bars only on a terminal."""

    quiet: bool = False
    bars: bool | None = None

    def say(self, text: str) -> None:
        if not self.quiet:
            _write(text, sys.stdout)

    def warn(self, problem: object, subject: str = "") -> None:
        _write(f"warning: {_sentence(problem, subject)}", sys.stderr)

    def error(self, problem: object, subject: str = "") -> None:
        _write(f"error: {_sentence(problem, subject)}", sys.stderr)

    @contextlib.contextmanager
    def warnings_about(self, subject: str) -> Iterator[None]:
        """Print each different warning once, as one line, as soon as it is issued."""
        seen = set()

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            if str(message) not in seen:
                seen.add(str(message))
                self.warn(message, subject)

        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            yield

    @contextlib.contextmanager
    def bar(self, *, shown: bool = True) -> Iterator[Bar]:
        """Yield a function that takes a description and the fraction done."""
        wanted = sys.stderr.isatty() and not self.quiet if self.bars is None else self.bars
        with tqdm(
            total=1.0,
            disable=not (wanted and shown),
            leave=False,
            miniters=0,
            smoothing=0,
            dynamic_ncols=True,
            bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        ) as bar:

            def advance(description: str, fraction: float) -> None:
                if not bar.disable:
                    bar.set_description_str(_printable(description), description != bar.desc)
                    bar.update(min(fraction, 1.0) - bar.n)

            yield advance


def _sentence(problem: object, subject: str) -> str:
    text = " ".join(str(problem).split("\n"))
    if isinstance(problem, OSError) and problem.strerror:
        path = problem.filename2 or problem.filename
        text = f"{problem.strerror}: {path}" if path else problem.strerror
    elif isinstance(problem, MemoryError):
        text = text or "Out of memory; lower --memory."
    elif isinstance(problem, Exception) and not isinstance(problem, (*EXPECTED_ERRORS, Warning)):
        text = f"Unexpected {type(problem).__name__}: {text}"
    for ending, flag in _FLAGS.items():
        if text.endswith(ending):
            text = f"{text[:-1]} ({flag})."
    return f"{subject}: {text}" if subject not in text else text


def _printable(text: str) -> str:
    """File names and metadata may hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    tqdm.write(_printable(text).encode(encoding, "backslashreplace").decode(encoding), stream)
    stream.flush()
