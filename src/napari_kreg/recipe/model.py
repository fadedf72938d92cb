"""The `Recipe` class."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, ValidationError, create_model, model_validator

from napari_kreg.options import CAMERA, EXPERT, TASKS, values
from napari_kreg.options.decorator import working
from napari_kreg.options.table import AXIS_OPTIONS
from napari_kreg.options.tasks import MARKING, fills
from napari_kreg.recipe import document, running, source, wording
from napari_kreg.recipe.fields import Lengths, recipe_fields
from napari_kreg.recipe.preparations import FindDefects, FlatField, Preparation, Select
from napari_kreg.recipe.psfs import PSF_KEYS, ArrayPSF, FileOptics, PSFs, entries_of
from napari_kreg.resolve import Job, Step, masks, resolve
from napari_kreg.resolve.blurs import Grid
from napari_kreg.resolve.inputs import as_image
from napari_kreg.resolve.step import RECIPE
from napari_kreg.result import Result
from napari_kreg.runtime.progress import Progress
from napari_kreg.tiling.axes import Axes

_PREPARATIONS: dict[str, type[Preparation]] = {
    "find-defects": FindDefects,
    "flat-field": FlatField,
    "select": Select,
}
# The option on which each of a recipe's own fields depends.
_GOES_WITH = {"optics_from_file": "psf", "fallback_spacing": "spacing"}
_SINCE_4 = {"masked", "blend"}


def _as_optics(given: Any) -> Any:
    return {} if given is True else None if given is False else given


def _as_steps(given: Any) -> tuple[Any, ...] | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple):
        raise ValueError('"steps" must be a list, such as [{"task": "denoise"}].')
    steps = []
    for number, entry in enumerate(given, 1):
        try:
            steps.append(_as_step(entry))
        except ValueError as error:
            raise ValueError(f"Step {number}: {error}") from None
    return tuple(steps)


def _as_step(entry: Any) -> Recipe | Preparation:
    if isinstance(entry, Preparation) or (isinstance(entry, Recipe) and entry.steps is None):
        return entry
    tasks = [*_PREPARATIONS, *TASKS]
    if not isinstance(entry, Mapping) or entry.get("task") not in tasks:
        raise ValueError(f'It needs a "task", one of {", ".join(tasks)}.')
    settings = document.settings_of(entry) if document.VERSION_KEY in entry else dict(entry)
    if settings["task"] == "deblur" and "psf" not in settings:
        settings.setdefault("optics_from_file", True)
    if (kind := _PREPARATIONS.get(settings["task"])) is None:
        return Recipe(**settings)
    try:
        return kind(**settings)
    except ValidationError as error:
        raise ValueError(document.explain(error, kind.model_fields)) from None


if TYPE_CHECKING:

    class _Fields(document.Section):
        def __getattr__(self, name: str) -> Any: ...
else:
    _Fields = create_model(
        "_Fields",
        __base__=document.Section,
        **recipe_fields(psf=PSFs),
        optics_from_file=(Annotated[FileOptics | None, BeforeValidator(_as_optics)], None),
        fallback_spacing=(Lengths | None, None),
        steps=(Annotated[Any, BeforeValidator(_as_steps)], None),
    )


class Recipe(_Fields):
    """A task with every setting that affects its pixels, or several as `steps`. It is immutable.

    Most fields are the keywords of the task's function, with the same defaults. Axes may be given
    by their letters. The other fields are:

    steps
        In place of a task: recipes, `FindDefects`, `Select` and `FlatField`, or dicts of these.
    optics_from_file
        Compute the PSF from the optics that each file names. A dict overrules some of them.
        `psf`, if given too, serves an image that names none.
    fallback_spacing
        The pixel size in µm of an image that names none.
    volume
        Without `spatial_axes`, restore the last three axes that are not the channel, not two.
    alpha
        The last channel is opacity: it is copied, not restored.
    mask_label, mask_invert, mask_grow
        Applied to the mask in this order: take one label, invert, grow by so many pixels.
    grain, grain_seed
        Make a natural fill, which is synthetic: the first of `analysis.draws` with this seed.

    >>> from napari_kreg.recipe import GaussianPSF
    >>> recipe = Recipe(task="deblur", psf=GaussianPSF(width=3.0, measure="fwhm"))
    >>> Recipe.from_json(recipe.to_json()) == recipe
    True
    """

    def __init__(self, /, **settings: Any) -> None:
        if settings.get("psf") is not None:
            settings["psf"] = entries_of(settings["psf"], settings.get("spacing"))
        try:
            super().__init__(**settings)
        except ValidationError as error:
            keys = [*Recipe.model_fields, *PSF_KEYS, *EXPERT, *CAMERA]
            raise ValueError(document.explain(error, keys)) from None

    def __str__(self) -> str:
        return wording.sentence([*map(running.as_document, self.each_step)])

    @model_validator(mode="after")
    def _check_task(self) -> Self:
        if self.steps is not None:
            return self._check_steps()
        if self.task is None:
            raise ValueError('The recipe needs the key "task", or "steps".')
        task = TASKS[self.task]
        for name in self._changed().keys() - {"task"}:
            if not task.takes(option := _GOES_WITH.get(name, name)):
                tasks = " and ".join(key for key, other in TASKS.items() if other.takes(option))
                raise ValueError(f'"{name}" is a setting of {tasks}, but the task is {self.task}.')
        if self.volume and self.spatial_ndim != 3:
            raise ValueError('"volume" contradicts "spatial_axes"; remove one of them.')
        is_left_to_files = task.needs == "psf" and self.optics_from_file is not None
        if task.needs and getattr(self, task.needs) is None and not is_left_to_files:
            raise ValueError(f'The task {self.task} needs a "{task.needs}".')
        return self

    def _check_steps(self) -> Self:
        for name in self._changed().keys() - {"steps"}:
            raise ValueError(f'A recipe with "steps" has no "{name}" of its own; put it in a step.')
        for index, step in enumerate(self.steps):
            if step.task in MARKING and not any(fills(s.task) for s in self.steps[index:]):
                raise ValueError(
                    f"{'Selecting marks' if step.task == 'select' else 'Finding defects'} only "
                    "marks them: add a step after it that fills them, such as inpaint."
                )
        return self

    @property
    def each_step(self) -> tuple[Any, ...]:
        """The steps, or the recipe itself if it has one task."""
        return (self,) if self.steps is None else self.steps

    @property
    def is_fitted(self) -> bool:
        """Whether it leaves nothing to an image's names, pixel size or optics."""
        if self.steps is not None:
            numbered = all(isinstance(step.spatial_axes, tuple) for step in self.steps)
            return numbered and all(step.is_fitted for step in self.steps)
        by_name = any(isinstance(getattr(self, name), str) for name in AXIS_OPTIONS)
        return not (by_name or any(getattr(self, key) is not None for key in _GOES_WITH))

    def replace(self, **changes: Any) -> Recipe:
        """A copy with some settings changed."""
        return Recipe(**{**dict(self), **changes})

    @property
    def psfs(self) -> dict[Any, Any]:
        """A new dict of the PSFs by channel. The key None stands for every channel."""
        shared = {None: self.psf} if self.psf else {}
        return dict(self.psf) if isinstance(self.psf, dict) else shared

    def with_psfs(self, psfs: Mapping[Any, Any]) -> Recipe:
        """A copy with other `psfs`."""
        return self.replace(psf=psfs.get(None, dict(psfs) or None))

    def to_dict(self) -> dict[str, Any]:
        """The JSON document, in the oldest format that can hold it.

        One task is written with its defaults, so that they can be edited, and a step without.
        """
        if self.steps is not None:
            steps, version = [*map(running.as_document, self.steps)], self._version()
            for step in steps if version < 4 else ():
                step.pop("bounds", None)
            return {document.VERSION_KEY: version, "steps": steps}
        takes = TASKS[self.task].takes
        foreign = {name for name, _ in self if not takes(_GOES_WITH.get(name, name))} - {"task"}
        settings = self.model_dump(mode="json", exclude=foreign, exclude_none=True)
        if not self.grain and not self.grain_seed:
            settings.pop("grain_seed", None)
        for name in {"strength", *_SINCE_4} - self._changed().keys():
            settings.pop(name, None)  # so that releases without it can read the recipe
        if self.spatial_ndim > 2 and not self.volume:  # the axes or the PSF make it one
            settings.pop("volume", None)
        if settings.get("optics_from_file") == {}:
            settings["optics_from_file"] = True
        return {document.VERSION_KEY: self._version(), **settings}

    def _version(self) -> int:
        if self.steps is not None:
            return max([3, *(step._version() for step in self.steps)])
        if self._changed().keys() & _SINCE_4:
            return 4
        arrays = [psf for psf in self.psfs.values() if isinstance(psf, ArrayPSF)]
        if any(p.axes or p.channel for p in arrays) or any(isinstance(k, str) for k in self.psfs):
            return 4
        return 3 if not self.is_fitted or (self.task == "destripe" and self.along is None) else 2

    def _as_step(self) -> dict[str, Any]:
        changed = self._changed()
        return {name: value for name, value in self.to_dict().items() if name in changed}

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> Recipe:
        return cls(**document.settings_of(entries))

    def to_json(self) -> str:
        return document.dumps(self.to_dict())

    @classmethod
    def from_json(cls, text: str | bytes) -> Recipe:
        return cls.from_dict(document.loads(text))

    def save(self, path: str | os.PathLike[str]) -> None:
        Path(path).write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Recipe:
        """A dark frame or a flat field that is named without its folder lies beside the recipe."""
        recipe, folder = cls.from_json(Path(path).read_bytes()), Path(path).parent
        if recipe.steps is None:
            return recipe
        steps = [s.beside(folder) if isinstance(s, FlatField) else s for s in recipe.steps]
        return cls(steps=steps)

    def run(
        self,
        image: Any,
        mask: Any = None,
        *,
        guide: Any = None,
        region: Any = None,
        shared: Any = None,
        progress: Callable[[Progress], object] | None = None,
    ) -> Result:
        """Restore an array, an xarray or a file. `shared` goes to `destripe`.

        The result's settings hold the recipe as it was run under ``"recipe"``. With steps, they are
        those of the last, and ``"steps"`` lists those of each.
        """
        with working("run", progress, ["memory"]):
            source = as_image(image)
            jobs = running.jobs_for(self, source, RECIPE)
            jobs = running.sharing(jobs, {"destripe": shared})
            return running.run_jobs(self, jobs, source, mask, guide, region)

    def prepare_mask(self, image: Any, mask: Any = None) -> Any:
        """The boolean mask that `run` uses. Without a mask, the image's NaN pixels are grown."""
        prepared = self._on_axes(image, mask).scene.mask
        return prepared and masks.marked(prepared).array

    def psf_array(self, channel: int = 0) -> np.ndarray:
        """The PSF that `run` uses for a channel, on the output's pixels and with a sum of 1."""
        psf = self.psfs.get(channel) or self.psfs.get(None)
        if psf is None:
            raise ValueError(f"The recipe has no PSF for channel {channel}.")
        light = psf.blur().built(self._grid()).values
        return light.reshape(light.shape[-psf.values.ndim :]) if psf.kind == "array" else light

    def axes(self, ndim: int) -> tuple[int | None, tuple[int, ...]]:
        """The channel axis and the spatial axes in an image with `ndim` axes, counted from 0."""
        axes = self.axes_of(np.broadcast_to(0, (2,) * ndim))
        return axes.channel, axes.spatial

    def axes_of(self, image: Any) -> Axes:
        return self._on_axes(image).axes

    def _on_axes(self, image: Any, mask: Any = None) -> Job:
        """A job with this recipe's axes and mask, which needs no PSF."""
        names = (*AXIS_OPTIONS[:3], "spacing", "mask_label", "mask_invert", "mask_grow")
        kept = {name: getattr(self, name) for name in names}
        step = Step("inpaint", kept | {"volume": self.spatial_ndim > 2})
        return resolve(step, image, mask, defaults=RECIPE)

    def _asked(self) -> Step:
        """What the resolver takes."""
        options = self._changed() | self.keywords()
        if self.psf is not None:
            options["psf"] = {channel: psf.blur() for channel, psf in self.psfs.items()}
        if self.optics_from_file is not None:
            options["optics_from_file"] = self.optics_from_file.figures
        return Step(self.task, options)

    @property
    def spatial_ndim(self) -> int:
        """How many axes are restored together: 2 for planes, 3 for volumes."""
        if self.spatial_axes is not None:
            return len(self.spatial_axes)
        shapes = [
            getattr(psf, "width", ()) or np.shape(getattr(psf, "values", 0))
            for psf in self.psfs.values()
        ]
        return max(3 if self.volume else 2, *map(len, [self.factor or (), *shapes]))

    def python_call(self) -> str:
        """Python code with the same result, given the variables `image`, `mask` and `psf`.

        `psf` stands for a measured PSF's array, or for a dict of them by channel.
        """
        if self.steps is not None or not self.is_fitted:
            return source.document_call(self.to_dict())
        changed = self._changed()
        # Without the image, it is not known which axes make the volume.
        implied_volume = self.spatial_axes is None and self.spatial_ndim > 2
        if implied_volume or (changed.keys() & TASKS[self.task].extras) - {"volume", "grain_seed"}:
            return source.recipe_call(changed)
        return source.task_call(self.task, self.keywords(), self._grid())

    def _changed(self) -> dict[str, Any]:
        fields = Recipe.model_fields
        return {name: value for name, value in self if value != fields[name].default}

    def _grid(self) -> Grid:
        factor = values.each(
            "factor", self.factor or 1, values.COUNT, self.spatial_ndim, "spatial axes"
        )
        return Grid(self.spacing or self.fallback_spacing, factor)

    def keywords(self) -> dict[str, Any]:
        """Those of the task's function that differ from their defaults."""
        taken = TASKS[self.task].keywords
        keywords = {name: value for name, value in self._changed().items() if name in taken}
        for name in keywords.keys() & {"spacing", "factor"}:
            if len(keywords[name]) == 1:
                (keywords[name],) = keywords[name]
        return keywords
