"""How a result differs from the others that were made from the same image, in a few words."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Layer
from pydantic import BaseModel

from napari_kreg.options.tasks import TITLES
from napari_kreg.recipe import Recipe

_MOST_PHRASES, _LONGEST_VALUE = 3, 20
_OF_THE_LAYOUT = ("spatial_axes", "channel_axis", "alpha", "spacing")
_LABELS = {"mask_grow": "mask grown by", "rho": "ρ", "psf": "PSF", "grain_seed": "seed"}
_OFF_AND_ON = {
    "keep_known": ("denoised too", "only filled"),
    "time_axis": ("frame by frame", "with neighbouring frames"),
    "grain": ("smooth", "natural"),
    "volume": ("2D", "3D"),
}

_endings: WeakKeyDictionary[Layer, str] = WeakKeyDictionary()


def what_differs(recipe: Recipe, siblings: Iterable[Recipe]) -> str:
    """The settings of `recipe` that not all of its siblings share.

    >>> what_differs(Recipe(task="denoise", strength=0.8), [Recipe(task="denoise")])
    'strength 0.8'
    """
    own, others = _settings(recipe), [_settings(sibling) for sibling in siblings]
    said = [f"no {TITLES[task].lower()}" for other in others for task in other if task not in own]
    for task, settings in own.items():
        alike = [other[task] for other in others if task in other]
        said += [f"with {TITLES[task].lower()}"] * (len(alike) < len(others))
        said += [
            _phrase(path, value)
            for path, value in settings.items()
            if any(_differs(path, settings, other) for other in alike)
        ]
    return ", ".join([*dict.fromkeys(said)][:_MOST_PHRASES])


def named_with(layer: Layer, words: str) -> str:
    """The layer's name with these words, in place of those that `name_apart` gave it."""
    given, ending = _endings.get(layer, ""), f", {words}"
    if not words or ending == given or layer.name.endswith(ending):
        return layer.name
    return layer.name.replace(given, "") + ending


def name_apart(layer: Layer, words: str, *, is_new: bool) -> None:
    """Add the words to a new layer's name, or correct those in an updated layer's."""
    given = _endings.get(layer, "")
    if is_new or (given and given in layer.name):
        _endings[layer] = f", {words}" if words else ""
        layer.name = layer.name.replace(given, "") + _endings[layer]


def _settings(recipe: Recipe) -> dict[str, dict[tuple[str, ...], Any]]:
    return {step.task: dict(_leaves(step)) for step in recipe.each_step}


def _leaves(settings: Any, *path: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in dict(settings).items():
        if isinstance(value, dict | BaseModel):
            yield from _leaves(value, *path, str(name))
        elif isinstance(value, np.ndarray):
            yield path, f"an array with the checksum {zlib.crc32(value.tobytes())}"
        elif name not in _OF_THE_LAYOUT:
            yield (*path, str(name)), value


def _differs(path: tuple[str, ...], own: dict[Any, Any], other: dict[Any, Any]) -> bool:
    """Of PSFs of two kinds, only the kind is told."""
    kind = (path[0], "kind")
    return own[path] != other.get(path) and (path == kind or own.get(kind) == other.get(kind))


def _phrase(path: tuple[str, ...], value: Any) -> str:
    if path[0] in _OFF_AND_ON:
        return _OFF_AND_ON[path[0]][bool(value)]
    label = " ".join(_LABELS.get(name, name.replace("_", " ")) for name in path)
    if value is None or isinstance(value, bool):
        return {None: "default ", False: "no ", True: ""}[value] + label
    each = value if isinstance(value, tuple) else [value]
    text = " × ".join(f"{x:.4g}" if isinstance(x, float) else str(x) for x in each)
    return f"{label} {text}" if len(text) <= _LONGEST_VALUE else f"its own {label.split()[0]}"
