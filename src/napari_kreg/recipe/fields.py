"""The types of a recipe's fields, from the table of options.

The types only parse: each value's range is checked by its option, as the functions check it. Each
union has a discriminator, so that a fault is reported once and not for every form.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import or_
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from napari_kreg.image.names import UNKNOWN, letter_of
from napari_kreg.options import OPTIONS, TASKS, Expert, PoissonGaussian, values
from napari_kreg.options.table import AXIS_OPTIONS


def _as_sequence(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return value if isinstance(value, list | tuple) else (value,)


def _several(one: Any) -> Any:
    """One number stands for the same number on every axis."""
    return Annotated[tuple[one, ...], BeforeValidator(_as_sequence), Field(min_length=1)]


Lengths: Any = _several(Annotated[float, Field(gt=0)])
Widths: Any = _several(Annotated[float, Field(ge=0)])


def one_of(form_of: Callable[[Any], str], fault: str | None = None, **forms: Any) -> Any:
    """The union of some types, of which a value is read as the one that `form_of` names.

    `fault` says what is wrong with a value for which it names none.
    """
    members = tuple(Annotated[form, Tag(f"<{name}>")] for name, form in forms.items())
    error: Any = {"custom_error_type": "form", "custom_error_message": fault} if fault else {}
    return Annotated[reduce(or_, members), Discriminator(lambda v: f"<{form_of(v)}>", **error)]


def _noise_form(noise: Any) -> str:
    if isinstance(noise, dict | PoissonGaussian):
        return "model"
    return "name" if isinstance(noise, str) else "many" if np.iterable(noise) else "one"


_Axis = Annotated[int, BeforeValidator(partial(values.INTEGER, "spatial_axes"))]


def _letters(name: str, allowed: str, most: int, text: str) -> str:
    letters = text.upper() if letter_of(text) == UNKNOWN else letter_of(text)
    if not set(letters) <= set(allowed) or not len(set(letters)) == len(letters) <= most:
        kind = "one of the letters" if most == 1 else "up to three different letters out of"
        raise ValueError(f'"{name}" must be a number or {kind} {allowed}, but is {text!r}.')
    return letters


def _joined(axes: Any) -> Any:
    """Names such as ("z", "y", "x") as their letters."""
    are_names = isinstance(axes, list | tuple) and axes and all(isinstance(a, str) for a in axes)
    return "".join(map(letter_of, axes)) if are_names else axes


def _or_by_name(numbers: Any, name: str, allowed: str, most: int = 1) -> Any:
    def form(value: Any) -> str:
        return "name" if isinstance(value, str) and value.isalpha() else "number"

    by_name: Any = Annotated[str, AfterValidator(partial(_letters, name, allowed, most))]
    return Annotated[one_of(form, number=numbers, name=by_name), BeforeValidator(_joined)]


_Axes = Annotated[tuple[_Axis, ...], BeforeValidator(_as_sequence)]
SpatialAxes: Any = _or_by_name(_Axes, "spatial_axes", "TZYX", 3)
ChannelAxis: Any = _or_by_name(int, "channel_axis", "CS")
_FORMS = {
    "factor": _several(Annotated[int, AfterValidator(partial(values.COUNT, "factor"))]),
    "spatial_axes": SpatialAxes,
    "channel_axis": ChannelAxis,
    "time_axis": _or_by_name(int, "time_axis", "TZ"),
    "along": _or_by_name(int, "along", "TZYX"),
    "spacing": _several(Annotated[float, AfterValidator(partial(values.POSITIVE, "spacing"))]),
    "noise": one_of(
        _noise_form, one=float, many=tuple[float, ...], name=str, model=PoissonGaussian
    ),
    "expert": Expert,
    "memory": one_of(lambda v: "size" if isinstance(v, str) else "bytes", size=str, bytes=float),
}


def recipe_fields(**forms: Any) -> dict[str, Any]:
    """For `create_model`. Options that are arrays or callbacks have no form, and are left out."""
    task: Any = Annotated[str, AfterValidator(partial(values.OneOf(TASKS), "task"))]
    fields: dict[str, Any] = {"task": (task | None, None)}
    for name, option in OPTIONS.items():
        if (parsed := (_FORMS | forms).get(name) or _parsed_as(option.kind)) is not None:
            form: Any = Annotated[parsed, AfterValidator(partial(_as_the_tasks_check_it, name))]
            form = form | None if option.default is None else form
            fields[name] = form, Field(option.default, description=option.help)
    return fields


def _parsed_as(kind: Any) -> type | None:
    if isinstance(kind, values.Number):
        return int if kind.whole else float
    return str if isinstance(kind, values.OneOf) else bool if kind is values.switch else None


def _as_the_tasks_check_it(name: str, value: Any) -> Any:
    if not (name in AXIS_OPTIONS and isinstance(value, str)):
        OPTIONS[name].read(name, value)
    return None if value == Expert() else value
