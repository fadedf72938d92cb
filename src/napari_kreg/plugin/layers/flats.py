"""A flat field that is estimated from all planes of an image, and its layers."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

from napari.layers import Image

from napari_kreg import files
from napari_kreg.image.windows import whole
from napari_kreg.plugin.layers.display import tagged
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.recipe import FlatField, Recipe
from napari_kreg.recipe.running import jobs_for
from napari_kreg.resolve.step import PANEL
from napari_kreg.steps.flattening import estimated


class FlatEstimate:
    """`frame()` is slow the first time: call it in a worker."""

    def __init__(self, selection: Selection, step: FlatField) -> None:
        self._selection, self._step = replace(selection, window=whole(selection.shape)), step
        self.name = f"{selection.sources[selection.chosen].name} flat field"
        self.frame = cache(self._estimate)

    def is_of(self, selection: Selection, step: FlatField) -> bool:
        old, new = ([id(source.data) for source in s.sources] for s in (self._selection, selection))
        return old == new and step == self._step

    def layers(self) -> list[Image]:
        """One for each channel. They lie on the image's plane."""
        selection, planes = self._selection, self.frame().data
        axes = [selection.layer_axis(axis) for axis in self._step.spatial_axes or ()]
        place = {
            name: [getattr(selection.placement, name)[axis] for axis in axes]
            for name in ("scale", "translate", "units")
        }
        names = [self.name + f" {number}" * (len(planes) > 1) for number, _ in enumerate(planes, 1)]
        return [
            Image(plane, name=name, metadata=tagged("flat field"), **place)
            for plane, name in zip(planes, names, strict=True)
        ]

    def _estimate(self) -> files.ImageFile:
        image = self._selection.as_image(self._selection.array())
        return estimated(jobs_for(Recipe(steps=[self._step]), image, PANEL))
