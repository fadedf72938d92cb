"""What the command prints: results on standard output, all else on standard error."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TextIO

from tqdm import tqdm

from napari_kreg.batch import planning, running
from napari_kreg.batch.orders import Assignment, Orders
from napari_kreg.batch.running import Bar, Fate, in_words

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

    def run_each(self, orders: Orders, work: running.Work, settings: dict[str, Any]) -> int:
        """Plan a job for each input, and run them. Returns the exit code."""
        jobs = planning.plan(orders, self.warn)
        with self.listening(len(jobs)) as listener:
            fates = running.run_jobs(jobs, work, settings, orders, listener)
        return self.conclude(fates)

    def conclude(self, fates: Sequence[Fate]) -> int:
        if len(fates) > 1:
            self.say(running.tally(fates))
        return int(any(fate.outcome == running.FAILED for fate in fates))

    @contextlib.contextmanager
    def listening(self, count: int) -> Iterator[running.Listener]:
        """To a batch of so many files, with one bar for all and one for the present file."""
        with self.bar(shown=count > 1) as overall, self.bar() as own:
            yield _Printer(self, count, overall, own)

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
            yield partial(_advance, bar)


@dataclass(frozen=True)
class _Printer:
    console: Console
    count: int
    overall: Bar
    own: Bar

    def advanced(self, number: int, job: Assignment, stage: str, fraction: float) -> None:
        self.overall(f"File {number + 1} of {self.count}", number / self.count)
        self.own(f"{job.source.name}: {stage}", fraction)

    def warned(self, job: Assignment, message: str) -> None:
        self.console.warn(message, job.source.name)

    def ended(self, fate: Fate) -> None:
        source, target = fate.job.source, fate.job.target
        if fate.error is not None:
            self.console.error(fate.error, source.name)
        elif fate.outcome == running.ALREADY_DONE:
            self.console.say(f"{target} is already done")
        else:
            self.console.say(f"{source} -> {target} ({fate.seconds:.1f} s) {fate.remark}".strip())


def _advance(bar: tqdm, description: str, fraction: float) -> None:
    if not bar.disable:
        bar.set_description_str(_printable(description), description != bar.desc)
        bar.update(min(fraction, 1.0) - bar.n)


def _sentence(problem: object, subject: str) -> str:
    text = in_words(problem)
    return f"{subject}: {text}" if subject not in text else text


def _printable(text: str) -> str:
    """File names and metadata may hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _write(text: str, stream: TextIO) -> None:
    encoding, text = stream.encoding or "utf-8", _printable(text)
    text = text if "σ".encode(encoding, "ignore") else text.translate(_PLAIN)
    tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), stream)
    stream.flush()
