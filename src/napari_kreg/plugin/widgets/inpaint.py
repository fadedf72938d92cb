"""The Inpaint panel."""

from __future__ import annotations

import math

import napari
import numpy as np
from magicgui.widgets import PushButton

from napari_kreg.image.windows import shape_of
from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.masks import mask_layer
from napari_kreg.plugin.widgets.fields import Section
from napari_kreg.plugin.widgets.forms.preparing import DefectsForm
from napari_kreg.plugin.widgets.restoring import axes_of
from napari_kreg.plugin.widgets.task_panel import TaskPanel
from napari_kreg.recipe import FindDefects, Recipe

_MOST_DEFECT_LABELS = 2**31  # a byte each, in memory


class InpaintWidget(TaskPanel):
    """Fill the pixels that a mask marks."""

    _name = "inpaint"

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        (form, options, checks), self._defects = self._fill_form(), DefectsForm()
        self.find_defects = PushButton(
            text="Find defects", tooltip="Add a mask of the defects, which you can edit before Run."
        )
        self.starts_job(self.find_defects, self._find_defects)
        sections = [
            Section("Find defects", *self._defects.fields, self.find_defects),
            options,
            checks,
            self._channels(),
        ]
        self._assemble(form, sections, first=tuple(self._mask.fields))

    def for_folder(self) -> tuple[Recipe, str]:
        """Defects that were found in this image are looked for in each file."""
        recipe, left_out = super().for_folder()
        if (marks := self._mask.marks(copy=False)) is None or marks.found_by is None:
            return recipe, left_out
        *learnt, fill = recipe.each_step
        return Recipe(
            steps=[*learnt, FindDefects(**marks.found_by, **axes_of(fill)), fill]
        ), left_out

    def _advice(self) -> str:
        if self.mask.value is not None:
            return ""
        return "Press Wand and click on the damage. Press New to paint it, or use Find defects."

    def _find_defects(self) -> None:
        selection = self._source.selection()
        if math.prod(shape_of(selection.window)) > _MOST_DEFECT_LABELS:
            raise ValueError("A mask for all of this image would not fit: choose “This plane”.")
        self.image.keep()
        kinds = self._defects.options()

        def find() -> tuple[np.ndarray, str]:
            from napari_kreg.analysis import describe_defects, find_defects

            image = selection.array()
            colours = image[..., :3] if selection.rgb else image
            labels = find_defects(colours, **kinds, **selection.axes())
            return np.array(selection.without_channels(labels)), describe_defects(labels)

        def show(found: tuple[np.ndarray, str]) -> str:
            labels, description = found
            name = f"{selection.sources[0].name} defects"
            layer = mask_layer(labels, name, selection.window_placement(), "defects")
            layer.opacity = 1  # single pixels are easily overlooked
            details_of(layer)["find_defects"] = kinds
            drawn = [x for x in self._mask.layers if role_of(x) != "defects"]
            older = [x for x in self._mask.layers if x not in drawn]
            if self._mask.invert.value or self._mask.selected_only.value:  # they suit one layer
                self._mask.invert.value = self._mask.selected_only.value = False
                drawn, older = [], [*drawn, *older]
            self._mask.add(layer, beside=drawn)
            said = [f"The marks in “{x.name}” count too." for x in drawn]
            said += [
                f"“{x.name}” is no longer used; choose it under “And” to add it." for x in older
            ]
            return " ".join([description, *said])

        self.start(find, show)
