"""The Destripe panel."""

from __future__ import annotations

from typing import Any

import napari

from napari_kreg.plugin.layers.geometry import displayed_axes
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.widgets.fields import Choice, Section, described
from napari_kreg.plugin.widgets.restoring import RestoringPanel
from napari_kreg.recipe import Recipe

VERTICAL, HORIZONTAL = -2, -1  # among the displayed axes


class DestripeWidget(RestoringPanel):
    """Remove an offset or a gain from every line."""

    _task = "destripe"

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        self.along = Choice(
            choices=[("Vertically", VERTICAL), ("Horizontally", HORIZONTAL)],
            **described("along") | {"tooltip": "The stripes' direction on the screen."},
        )
        sections = [
            Section("Leave out pixels", self._mask.chooser, *self._mask.option_fields),
            Section("Channels", *self._source.channel_fields),
        ]
        self._assemble([self.along], sections)

    def _task_settings(self, selection: Selection) -> dict[str, Any]:
        return {"along": self._axis_of(self.along.value)}

    def _show_recipe(self, recipe: Recipe) -> None:
        super()._show_recipe(recipe)
        layer = self.image.value
        if layer is None:
            is_last = recipe.along in (1, max(recipe.spatial_axes or [-1]))
        else:
            is_last = (recipe.along - self._axis_of(HORIZONTAL)) % (layer.ndim + layer.rgb) == 0
        self.along.value = HORIZONTAL if is_last else VERTICAL

    def _axis_of(self, direction: int) -> int:
        """The array's axis that runs this way on the screen, counted from the end."""
        layer = self.image.value
        return displayed_axes(layer, self.viewer)[direction] - layer.ndim - layer.rgb

    def _summary(self, settings: dict[str, Any], seconds: float) -> str:
        summary = super()._summary(settings, seconds)
        if settings["stripes"] is None:
            return summary
        found = [plane for plane in settings["stripes"] if plane["kind"] != "none"]
        if not found:
            return f"{summary} Found no stripes that run this way."
        kind, size = found[0]["kind"], found[0]["size"]
        return f"{summary} Removed {kind}s of about {size:{'.1%' if kind == 'gain' else '.3g'}}."
