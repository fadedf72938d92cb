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
AUTOMATIC = 0


class DestripeWidget(RestoringPanel):
    """Remove stripes, wandering lines and ripple."""

    _task = "destripe"

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        self.along = Choice(
            choices=[
                ("Automatic", AUTOMATIC),
                ("Vertically", VERTICAL),
                ("Horizontally", HORIZONTAL),
            ],
            **described("along") | {"tooltip": "The stripes' direction on the screen."},
        )
        sections = [
            Section("Leave out pixels", self._mask.chooser, *self._mask.option_fields),
            Section("Channels", *self._source.channel_fields),
        ]
        self._assemble([self.along], sections)

    def _task_settings(self, selection: Selection) -> dict[str, Any]:
        direction = self.along.value
        return {"along": None if direction == AUTOMATIC else self._axis_of(direction)}

    def _show_recipe(self, recipe: Recipe) -> None:
        super()._show_recipe(recipe)
        layer = self.image.value
        if recipe.along is None:
            self.along.value = AUTOMATIC
            return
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
        return f"{summary} {settings['removed']}" if settings["removed"] else summary
