"""What the command prints: results on standard output, all else on standard error."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TextIO

from tqdm import tqdm

from napari_kreg.batch.running import Bar, each_warning, in_words

# For the symbols in our own messages, where the output has no place for them.
_PLAIN = str.maketrans({"σ": "sigma", "ρ": "rho", "≈": "~", "−": "-", "∞": "inf", "→": "->"})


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

    def warnings_about(self, subject: str) -> AbstractContextManager[None]:
        return each_warning(lambda message: self.warn(message, subject))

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
    text = in_words(problem)
    return f"{subject}: {text}" if subject not in text else text


def _printable(text: str) -> str:
    """File names and metadata may hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    text = (
        _printable(text) if "σ".encode(encoding, "ignore") else _printable(text).translate(_PLAIN)
    )
    tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), stream)
    stream.flush()
