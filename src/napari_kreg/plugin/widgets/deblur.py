"""The Deblur and Super-resolve panels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import napari
import numpy as np
from magicgui.widgets import PushButton, Widget
from napari.layers import Image

from napari_kreg.plugin.layers.psfs import psf_axes, psf_layer, with_own_estimates
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.selection import VOLUME, Selection
from napari_kreg.plugin.widgets.fields import Numbers, Section, TextLine, column, described
from napari_kreg.plugin.widgets.forms.beads import BeadsForm
from napari_kreg.plugin.widgets.forms.psf import ESTIMATE, GAUSSIAN, ChannelPSFs, PSFForm
from napari_kreg.plugin.widgets.restoring import RestoringPanel
from napari_kreg.recipe import ArrayPSF, NoPSF, Recipe
from napari_kreg.recipe.acquisition import psfs_in_words


class _BlurPanel(RestoringPanel):
    _no_psf: ClassVar[str | None] = None
    _pixels: ClassVar[str] = "pixels"

    def _add_blur(self, *before: Widget) -> None:
        self._psf = PSFForm(
            self.viewer,
            self.image,
            none=self._no_psf,
            suggest=True,
            pixels=self._pixels,
            more=[ESTIMATE],
        )
        self._channel_psfs = ChannelPSFs(self.viewer, self._source, self._pixels)
        self._last_psf: Any = None
        self.psf = self._psf.psf
        self.show_psf = PushButton(text="Show", tooltip="Add the blur that Run uses as a layer.")
        self.starts_job(self.show_psf, self._show_psf)
        self.beads = BeadsForm(self, self._psf)
        channels = column(*self._source.channel_fields), self._channel_psfs.container
        sections = [
            Section("PSF from beads", *self.beads.fields),
            Section("Leave out pixels", self._mask.chooser, *self._mask.option_fields),
            Section("Channels", *channels, labels=False),
        ]
        self._assemble([*before, *self._psf.fields_with(self.show_psf)], sections)

    def _refresh(self) -> None:
        self.psf.reset_choices()
        psf = self.psf.value
        if psf is not self._last_psf and isinstance(psf, Image) and len(psf_axes(psf)) == 3:
            self.scope.value = VOLUME
        self._last_psf = psf
        super()._refresh()
        self._psf.refresh(self._selection)
        self._channel_psfs.refresh(self._selection)
        self.show_psf.visible = self.psf.value is not None

    def _remember(self) -> dict[str, Any]:
        return {"channels": self._channel_psfs.made, "from_file": self._psf.optics.from_file}

    def _recall(self, extra: dict[str, Any]) -> None:
        for channel in extra["channels"]:
            self._channel_psfs.form(channel)
        self._psf.optics.from_file = extra["from_file"]

    def _inputs(self) -> list[Any]:
        return [*super()._inputs(), self.psf.value]

    def _task_settings(self, selection: Selection) -> dict[str, Any]:
        return {"psf": self._channel_psfs.descriptions(selection, self._psf)}

    def _plan(self, *, copy: bool = True) -> Restoration:
        job = super()._plan(copy=copy)
        is_preview = not copy  # which restores only a part
        return (
            replace(job, recipe=with_own_estimates(job.recipe, job.selection))
            if is_preview
            else job
        )

    def _show_recipe(self, recipe: Recipe) -> None:
        psfs = recipe.psfs
        main = next((psf for psf in psfs.values() if not isinstance(psf, NoPSF)), None)
        volume = recipe.spatial_ndim == 3
        super()._show_recipe(recipe)
        self._psf.load(main, volume=volume)
        own = {i: psf for i, psf in psfs.items() if psf != main}
        self._channel_psfs.load(own, volume=volume)

    def _summary(self, settings: dict[str, Any], seconds: float) -> str:
        summary = super()._summary(settings, seconds)
        if found := psfs_in_words(settings, first_channel=1):
            summary += f" E{found[1:]}."
        if settings.get("missing_pixels"):
            summary += f" {settings['missing_pixels']:,} pixels were left out."
        return summary

    def _remarks(self, job: Restoration) -> list[str]:
        selection = job.selection
        wanted = np.divide(selection.spacing, np.take(job.zoom, selection.spatial))
        return [
            f"The PSF was resampled from pixels of {_sizes(psf.spacing)} to {_sizes(wanted)}."
            for psf in job.recipe.psfs.values()
            if isinstance(psf, ArrayPSF) and psf.spacing and not np.allclose(psf.spacing, wanted)
        ]

    def _show_psf(self) -> None:
        selection = self._source.selection()
        job = Restoration(selection, with_own_estimates(self._recipe(selection), selection))
        self.image.keep()
        self.psf.keep()
        by_channel = None not in job.recipe.psfs and selection.channel_count > 1
        names = (
            [f"PSF of {name}" for name in self._source.channel_names()] if by_channel else ["PSF"]
        )

        def show(psfs: list[np.ndarray]) -> None:
            for name, values in zip(names, psfs, strict=True):
                layer = psf_layer(values, name, job.placement, selection.spatial)
                self._centre_on_screen(layer)
                self.viewer.add_layer(layer)

        self.start(lambda: [job.recipe.psf_array(i) for i in range(len(names))], show)

    def _centre_on_screen(self, layer: Image) -> None:
        middle, shown = np.array(self.viewer.dims.point), list(self.viewer.dims.displayed)
        middle[shown] = self.viewer.scene.camera.center[-len(shown) :]
        layer.translate = middle[-layer.ndim :] - np.array(layer.data.shape) // 2 * layer.scale


def _sizes(spacing: Any) -> str:
    return " × ".join(f"{size:.4g}" for size in spacing)


class DeblurWidget(_BlurPanel):
    """Deconvolution: undo a blur."""

    _task = "deblur"

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        self._add_blur()

    def lay_out(self, *parts: Widget) -> None:
        heading = TextLine()
        super().lay_out(heading, *parts)
        heading.say("Deconvolution: undo the blur of a microscope or a camera.")

    def _advice(self) -> str:
        selection = self._selection
        if selection is not None and "Z" in selection.letters and len(selection.spatial) == 2:
            return "This is a z-stack. Work on the Volume to remove light from other planes too."
        is_a_guess = self.psf.value == GAUSSIAN
        if self.psf.value == ESTIMATE:
            return "Deconvolution is surer with the optics or a bead, if you know them."
        return "If you do not know the width, choose “Estimate from the image”." * is_a_guess


class SuperResolveWidget(_BlurPanel):
    """Estimate the image on finer pixels."""

    _task = "superresolve"
    _no_psf = "Automatic"
    _pixels = "new pixels"

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        self.factor = Numbers(value="2", empty="", whole=True, **described("factor"))
        self._add_blur(self.factor)

    def _task_settings(self, selection: Selection) -> dict[str, Any]:
        factor = self.factor.counts()
        selection.zoom(factor)  # refuses a wrong number of them
        return super()._task_settings(selection) | {"factor": factor}

    def _show_recipe(self, recipe: Recipe) -> None:
        super()._show_recipe(recipe)
        self.factor.set_numbers(recipe.factor)
