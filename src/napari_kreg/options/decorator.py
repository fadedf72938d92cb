"""What all public functions share: the help on their options, progress, and warnings."""

import contextlib
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Iterator
from typing import Any, ParamSpec, TypeVar

from napari_kreg.options.table import OPTIONS
from napari_kreg.options.values import OneOf
from napari_kreg.runtime import blas
from napari_kreg.runtime.progress import reporting

_P = ParamSpec("_P")
_R = TypeVar("_R")
_METHOD = (
    'P. Nair and K. N. Chaudhury, "Plug-and-Play Regularization Using Linear Solvers",\n'
    "IEEE Transactions on Image Processing 31, 6344-6355 (2022)."
)


@contextlib.contextmanager
def working(name: str, progress: Any, parameters: Collection[str]) -> Iterator[None]:
    """Send the reports made inside the block to `progress`, and explain a `MemoryError`."""
    if progress is not None and not callable(progress):
        raise TypeError(f"progress is {progress!r}: give a function, or None.")
    # The user's own operator may be a large matrix, which needs BLAS's threads.
    blas_limit: Any = contextlib.nullcontext if "operator" in parameters else blas.on_one_thread
    try:
        with reporting(progress), blas_limit():
            yield
    except MemoryError as error:
        if error.__cause__ is not None:  # an inner function has explained it
            raise
        advice = "lower memory, " * ("memory" in parameters)
        raise MemoryError(
            f"The machine ran out of memory in {name}: {advice}close other programs, or take a "
            "part of the image at a time."
        ) from error


def entry(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make a function public: it runs inside `working`.

    In its docstring, `$options` becomes the help on those parameters that it does not describe
    itself, and `$method` the paper's reference.
    """

    parameters = inspect.signature(function).parameters

    @functools.wraps(function)
    def reported(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with working(function.__name__, kwargs.get("progress"), parameters):
            return function(*args, **kwargs)

    text = inspect.cleandoc(function.__doc__ or "")
    own = {name for line in re.findall(r"(?m)^([\w, ]+)\n    ", text) for name in line.split(", ")}
    shared = [n for n in parameters if n in OPTIONS and n not in own]
    text = text.replace("$options", "\n".join(map(_described, shared)))
    reported.__doc__ = text.replace("$method", _METHOD)
    return reported


def _described(name: str) -> str:
    option = OPTIONS[name]
    if isinstance(option.kind, OneOf):
        name += " : {" + ", ".join(map(repr, option.kind.values)) + "}"
    return f"{name}\n" + textwrap.indent(textwrap.fill(option.help, 84), "    ")
