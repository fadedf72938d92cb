"""The kinds of value that are not arrays. Each checks `(name, value)`, and errs in one sentence."""

import math
import numbers
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_kreg.runtime.sizes import available_memory, readable

DEFAULT_MEMORY = 1_000_000_000


@dataclass(frozen=True)
class OneOf:
    values: Collection[Any]

    def __call__(self, name: str, value: Any) -> Any:
        if not isinstance(value, str | None) or value not in self.values:
            raise ValueError(
                f"{name} is {value!r}: use one of {', '.join(map(repr, self.values))}."
            )
        return value and str(value)


@dataclass(frozen=True)
class Number:
    """Finite, and above `least`, or from it on if `inclusive` or `whole`."""

    least: float = 0.0
    inclusive: bool = False
    most: float = math.inf
    whole: bool = False

    def __call__(self, name: str, value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} is {value!r}: give {self.in_words()}.")
        real = float(value)
        enough = real >= self.least if self.inclusive or self.whole else real > self.least
        if not (math.isfinite(real) and enough and real <= self.most) or (self.whole and real % 1):
            raise ValueError(f"{name} is {value}: give {self.in_words()}.")
        return int(real) if self.whole else real

    def in_words(self) -> str:
        kind = "a whole number" if self.whole else "a finite number"
        if self.most < math.inf:
            return f"{kind} from {self.least:g} to {self.most:g}"
        if self.least == -math.inf:
            return kind
        closed = self.inclusive or self.whole
        return f"{kind} of {self.least:g} or more" if closed else f"{kind} above {self.least:g}"


POSITIVE, NOT_NEGATIVE, ANY_NUMBER = Number(), Number(inclusive=True), Number(-math.inf)
COUNT, INDEX, INTEGER = (Number(least, whole=True) for least in (1, 0, -math.inf))


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}: use True or False.")
    return bool(value)


def size_in_bytes(name: str, value: Any) -> int:
    if isinstance(value, str):
        from dask.utils import parse_bytes

        try:
            value = parse_bytes(value)
        except ValueError:
            raise ValueError(f"{name} is {value!r}: give bytes, or a size like '500MB'.") from None
    return int(POSITIVE(name, value))


def budget(memory: Any, needed: float) -> int:
    """The `memory` argument in bytes, unless it is less than a job needs."""
    size = DEFAULT_MEMORY if memory is None else size_in_bytes("memory", memory)
    if size < needed:
        raise ValueError(
            f"This needs about {readable(needed)}, and memory is {readable(size)}: raise memory."
        )
    return size


def require_room_for(result: str, size: float, advice: str) -> None:
    """Results are not part of the budget, but must fit into the machine."""
    if size > (installed := available_memory()):
        raise ValueError(
            f"{result} would take {readable(size)}, and this machine has {readable(installed)} of "
            f"memory: {advice}."
        )


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def as_list(value: Any) -> list[Any]:
    return list(value) if is_sequence(value) else [value]


def each(
    name: str, value: Any, kind: Callable[[str, Any], Any], count: int, things: str
) -> tuple[Any, ...]:
    """One value for each of `count` things, from as many or from one for all."""
    given = as_list(value)
    if len(given) not in (1, count):
        raise ValueError(
            f"{name} has {len(given)} values for {count} {things}: give one, or one for each."
        )
    return tuple(kind(name, one) for one in given) * (count // len(given))
