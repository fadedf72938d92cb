"""Checks of the options that are not arrays. Each error is one sentence."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypedDict, cast

import numpy as np

from napari_kreg.options import KERNELS, QUALITIES, SOLVERS, Expert, PoissonGaussian
from napari_kreg.tiling.axes import Axes
from napari_kreg.tiling.job import Noise
from napari_kreg.tuning import Choices, Goal

DEFAULT_MEMORY = 1_000_000_000


def one_of(name: str, value: Any, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} is {value!r}: use one of {', '.join(map(repr, allowed))}.")
    return str(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}: use True or False.")
    return bool(value)


def number(name: str, value: Any, *, least: float = 0.0, inclusive: bool = False) -> float:
    """A finite number above `least`, or from `least` on."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}: give a number.")
    real = float(value)
    if not math.isfinite(real) or real < least or (real == least and not inclusive):
        bound = f" of {least:g} or more" if inclusive else f" above {least:g}"
        raise ValueError(f"{name} is {value}: give a finite number{bound * math.isfinite(least)}.")
    return real


def whole_number(name: str, value: Any, least: int) -> int:
    advice = "a positive whole number" if least == 1 else f"a whole number of {least} or more"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}: give {advice}.")
    if not float(value).is_integer() or float(value) < least:
        raise ValueError(f"{name} is {value}: give {advice}.")
    return int(float(value))


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def per_spatial_axis(name: str, value: Any, axes: Axes) -> list[Any]:
    count = len(axes.spatial)
    values = list(value) if is_sequence(value) else [value] * count
    if len(values) != count:
        raise ValueError(
            f"{name} has {len(values)} values for {count} spatial axes: give one for each, "
            "or name the axes with spatial_axes."
        )
    return values


def spacing(value: Any, axes: Axes) -> list[float]:
    """One pixel size for each spatial axis. One for each axis of the image is accepted too."""
    if is_sequence(value) and len(value) != len(axes.spatial):
        described = [axis for axis in range(len(axes.shape)) if axis != axes.channel]
        if len(value) == len(axes.shape):
            value = [value[axis] for axis in axes.spatial]
        elif len(value) == len(described):
            value = [value[described.index(axis)] for axis in axes.spatial]
    sizes = per_spatial_axis("spacing", 1.0 if value is None else value, axes)
    return [number("spacing", size) for size in sizes]


def noise(value: Any, channels: int) -> Noise:
    if value is None:
        return None
    if isinstance(value, str):
        if value not in ("white", "poisson"):
            raise ValueError(
                f"noise is {value!r}: give a standard deviation, 'white', 'poisson' or None."
            )
        return "white" if value == "white" else PoissonGaussian()
    if isinstance(value, PoissonGaussian):
        for name, least in (("gain", 0.0), ("offset", -math.inf), ("read_noise", 0.0)):
            if getattr(value, name) is not None:
                number(f"noise.{name}", getattr(value, name), least=least, inclusive=True)
        return value
    levels = list(value) if is_sequence(value) else [value]
    if len(levels) not in (1, channels):
        raise ValueError(
            f"noise has {len(levels)} values for {channels} channels: give one, or one for each."
        )
    return tuple(number("noise", level, inclusive=True) for level in levels)


def memory(value: Any) -> int:
    if value is None:
        return DEFAULT_MEMORY
    if isinstance(value, str):
        from dask.utils import parse_bytes

        try:
            value = parse_bytes(value)
        except ValueError:
            raise ValueError(f"memory is {value!r}: give bytes, or a size like '500MB'.") from None
    return int(number("memory", value))


def expert(value: Any) -> Expert:
    if value is None:
        return Expert()
    if not isinstance(value, Expert):
        raise TypeError(f"expert is a {type(value).__name__}: give a napari_kreg.Expert.")
    checked: dict[str, Any] = {}
    for name in (field.name for field in fields(Expert)):
        given = getattr(value, name)
        if given is None:
            continue
        if name in ("bandwidth", "floor"):
            checked[name] = number(name, given, inclusive=name == "floor")
        else:
            checked[name] = whole_number(name, given, least=int(name == "window_radius"))
    for name, most in (("floor", 1), ("patch_radius", 32)):
        if checked.get(name, 0) > most:
            raise ValueError(f"{name} is {checked[name]}: give a number from 0 to {most}.")
    return Expert(**checked)


class Options(TypedDict):
    """The keywords that all four functions share, as given."""

    quality: str
    noise: Any
    spacing: Any
    guide: Any
    kernel: str | None
    solver: str
    rho: float | None
    tol: float | None
    max_iter: int | None
    nonnegative: bool | None
    memory: Any
    expert: Expert | None
    progress: Any


def shared_options(arguments: dict[str, Any]) -> Options:
    """Pick them out of a public function's `locals()`."""
    return cast(Options, {name: arguments[name] for name in Options.__annotations__})


def choices(goal: Goal, options: Options, axes: Axes, factor: Sequence[int]) -> Choices:
    """`factor` is for (z, y, x)."""
    if options["progress"] is not None and not callable(options["progress"]):
        raise TypeError(f"progress is {options['progress']!r}: give a function, or None.")
    steps = np.divide(axes.zyx(spacing(options["spacing"], axes), 1.0), np.array(factor, float))
    steps[np.multiply(axes.size, np.array(factor, float)) == 1] = np.inf
    z, y, x = (steps / steps.min() if np.isfinite(steps).any() else steps).tolist()
    kernel = options["kernel"]
    rho, tol, max_iter = options["rho"], options["tol"], options["max_iter"]
    return Choices(
        goal,
        one_of("quality", options["quality"], QUALITIES),
        kernel if kernel is None else one_of("kernel", kernel, KERNELS),
        one_of("solver", options["solver"], SOLVERS),
        None if rho is None else number("rho", rho),
        None if tol is None else number("tol", tol),
        None if max_iter is None else whole_number("max_iter", max_iter, least=1),
        expert(options["expert"]),
        (z, y, x),
        max(factor) > 1,
    )
