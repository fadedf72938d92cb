"""The `napari-kreg` command. Only `demo` ever imports Qt."""

import contextlib
import signal
import threading
from collections.abc import Iterator, Sequence

from napari_kreg.batch.orders import UsageError
from napari_kreg.batch.running import EXPECTED_ERRORS
from napari_kreg.cli import beads, demo, flat, info, marking, restore
from napari_kreg.cli.console import Console
from napari_kreg.cli.parser import build_parser
from napari_kreg.runtime import advice

__all__ = ["main"]

_COMMANDS = {
    "find-defects": marking.find_defects,
    "select": marking.select,
    "estimate-flat": flat.run,
    "psf-from-beads": beads.run,
    "info": info.run,
    "demo": demo.run,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    parser = build_parser()
    try:
        arguments = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if arguments.command is None:
        parser.print_help()
        return 2
    console = Console(quiet=arguments.quiet, bars=arguments.progress)
    try:
        with _termination_as_interrupt(), advice.door("command"):
            return _COMMANDS.get(arguments.command, restore.run)(arguments, console)
    except KeyboardInterrupt:
        console.error("Interrupted. Finished outputs are kept; run the same command to go on.")
        return 130
    except EXPECTED_ERRORS as error:
        console.error(error)
        return 2 if isinstance(error, UsageError) else 1


@contextlib.contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Clean up after a job scheduler's SIGTERM as after Ctrl+C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
