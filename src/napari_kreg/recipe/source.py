"""Write a recipe as Python code."""

import dataclasses
import pprint
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from napari_kreg.recipe.document import Section
from napari_kreg.recipe.psfs import ArrayPSF, EstimatedPSF, GaussianPSF, NoPSF, OpticsPSF
from napari_kreg.resolve.blurs import Grid


def task_call(task: str, keywords: Mapping[str, Any], grid: Grid) -> str:
    """A plain call of `kreg.inpaint`, `kreg.deblur` or `kreg.superresolve`."""
    given = keywords.get("psf")
    psfs = given.values() if isinstance(given, dict) else [given]
    sizes = {psf.pixel_size_um for psf in psfs if isinstance(psf, OpticsPSF)}
    if sizes - {None}:  # `Optics` take their pixel size from `spacing`
        size = grid.each("pixel_size_um", sizes.pop())
        shape = np.divide(size, grid.each("spacing", grid.spacing or (1.0,)))
        if sizes or not np.allclose(shape, shape[0]):
            return recipe_call({"task": task, **keywords})
        keywords = {**keywords, "spacing": size}

    def built(psf: Section, variable: str) -> str:
        if isinstance(psf, GaussianPSF):
            return repr(psf.blur().sigma(grid))
        if isinstance(psf, OpticsPSF):
            return f"psf_tools.Optics({', '.join(_arguments(psf.arguments()))})"
        if isinstance(psf, EstimatedPSF):
            return '"estimate"'
        if isinstance(psf, NoPSF):
            return "None"
        assert isinstance(psf, ArrayPSF)
        for name, arguments in psf.blur().preparation(grid).items():
            variable = f"psf_tools.{name}({', '.join([variable, *map(repr, arguments)])})"
        return variable

    call = _call(f"result = kreg.{task}", ["image", "mask=mask", *_arguments(keywords, built)])
    tools = "from napari_kreg import psf as psf_tools\n" if "psf_tools." in call else ""
    return f"import napari_kreg as kreg\n{tools}\n{call}\n"


def recipe_call(settings: Mapping[str, Any]) -> str:
    """A call through `Recipe`, for settings that the three functions do not have."""

    def described(psf: Section, variable: str) -> str:
        fields = psf.model_dump(exclude={"values"}, exclude_defaults=True)
        values = [f"values={variable}"] if isinstance(psf, ArrayPSF) else []
        return f"{type(psf).__name__}({', '.join(values + _arguments(fields))})"

    call = _call("recipe = Recipe", _arguments(settings, described))
    names = ", ".join(sorted({"Recipe", *re.findall(r"\b(\w+PSF)\(", call)}))
    package = "import napari_kreg as kreg\n" if "=kreg." in call else ""
    return (
        f"{package}from napari_kreg.recipe import {names}\n\n"
        f"{call}\nresult = recipe.run(image, mask)\n"
    )


def document_call(document: Mapping[str, Any]) -> str:
    """A call of a recipe that is fitted to each image, such as one with steps."""
    text = pprint.pformat(dict(document), width=84, sort_dicts=False).replace("\n", "\n    ")
    return (
        "from napari_kreg.recipe import Recipe\n\n"
        f"recipe = Recipe.from_dict(\n    {text}\n)\nresult = recipe.run(image, mask)\n"
    )


def _arguments(
    keywords: Mapping[str, Any], write_psf: Callable[[Section, str], str] | None = None
) -> list[str]:
    def write(value: Any, variable: str = "psf") -> str:
        if isinstance(value, Section) and write_psf:
            return write_psf(value, variable)
        if isinstance(value, dict):
            entries = (f"{key!r}: " + write(psf, f"psf[{key!r}]") for key, psf in value.items())
            return "{" + ", ".join(entries) + "}"
        if dataclasses.is_dataclass(value):
            given = {name: field for name, field in vars(value).items() if field is not None}
            return f"kreg.{type(value).__name__}({', '.join(_arguments(given))})"
        return repr(value)

    return [f"{name}={write(value)}" for name, value in keywords.items()]


def _call(head: str, arguments: list[str]) -> str:
    line = f"{head}({', '.join(arguments)})"
    if len(line) <= 88:
        return line
    return f"{head}(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"
