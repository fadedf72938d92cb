"""Which run made a layer, from which source, and what sets it apart from its siblings."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer
from pydantic import BaseModel

from napari_kreg.options.tasks import TITLES
from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.restoration import Restoration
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

_origins: WeakKeyDictionary[Layer, Restoration] = WeakKeyDictionary()
_endings: WeakKeyDictionary[Layer, str] = WeakKeyDictionary()


def origin_of(layer: Layer, *, any_role: bool = False) -> Restoration | None:
    """The run that made a result layer, or with `any_role` an extra one, in this process."""
    return _origins.get(layer) if any_role or role_of(layer) == "result" else None


def source_of(layer: Layer) -> Layer | None:
    """The layer from which a result or an extra one was made, in this process."""
    if (job := origin_of(layer, any_role=True)) is None:
        return None
    sources, name = job.selection.sources, details_of(layer).get("source")
    return next((source for source in sources if source.name == name), sources[0]).layer()


def is_synthetic(layer: Layer) -> bool:
    """Whether it is the result of a natural fill, in this process."""
    return (job := origin_of(layer)) is not None and job.is_synthetic


def was_filled(mask: Layer, image: Layer | None) -> bool:
    """Whether the mask went into a run from which the image descends."""
    if image is None or (job := origin_of(image)) is None:
        return False
    is_used = job.mask is not None and any(used() is mask for used in job.mask.layers)
    return is_used or was_filled(mask, source_of(image))


def latest_repair(layer: Layer, layers: Sequence[Layer], panel: str) -> Layer:
    """`layer` as the other panels have repaired it, if they have. `layers` go from the top down.

    A denoised or deblurred result is no repair, since its noise no longer is the camera's.
    """
    for other in layers:
        job = origin_of(other)
        if job is None or job.panel == panel or source_of(other) is not layer:
            continue
        is_repair = all(s.task in ("inpaint", "destripe") and s.keep_known for s in job.tasks)
        if is_repair and job.selection.is_whole:
            return latest_repair(other, layers, panel)
    return layer


def sources_of(layer: Layer, viewer: ViewerModel) -> list[Layer]:
    """The layers in the viewer that ours was made from, one from the other. The raw one is last."""
    chain = [layer]
    while role_of(made := chain[-1]) in ("result", "baseline", "sweep", "curtain"):
        named = (x for x in viewer.layers if x.name == details_of(made).get("source"))
        source = source_of(made) if origin_of(made) else next(named, None)  # it may be renamed
        if source is None or source not in viewer.layers or source in chain:
            break
        chain.append(source)
    return chain[1:]


def root_of(layer: Layer, viewer: ViewerModel) -> Layer:
    return [layer, *sources_of(layer, viewer)][-1]


def set_origin(layer: Layer, job: Restoration) -> None:
    """A new layer's name gets its `distinction`, and in an updated layer's that is corrected."""
    is_new, _origins[layer] = layer not in _origins, job
    words, given = distinction(layer, list(_origins)), _endings.get(layer, "")
    if is_new or (given and given in layer.name):
        _endings[layer] = f", {words}" if words else ""
        layer.name = layer.name.replace(given, "") + _endings[layer]


def caption(layer: Layer, viewer: ViewerModel) -> str:
    """The layer's name, with all that sets it apart from its siblings in the viewer."""
    words = distinction(layer, viewer.layers)
    given, ending = _endings.get(layer, ""), f", {words}"
    if not words or ending == given or layer.name.endswith(ending):
        return layer.name
    return layer.name.replace(given, "") + ending


def distinction(layer: Layer, others: Sequence[Layer]) -> str:
    """How a result differs from those of the `others` that are of its kind and its source."""
    if (own := origin_of(layer)) is None:
        return ""
    jobs = filter(None, (origin_of(x) for x in others if source_of(x) is source_of(layer)))
    return what_differs(own.recipe, (j.recipe for j in jobs if j.recipe.task == own.recipe.task))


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
