"""The settings of deblurring and of super-resolution."""

from typing import Any

import numpy as np
from napari.layers import Image

from napari_kreg.plugin.layers import screen
from napari_kreg.plugin.layers.psfs import micrometres, psf_axes, psf_layer, with_own_estimates
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.selection import VOLUME, Selection
from napari_kreg.plugin.widgets.fields import Numbers, described, row
from napari_kreg.plugin.widgets.forms.psf import ESTIMATE, GAUSSIAN, OPTICS, ChannelPSFs, PSFForm
from napari_kreg.plugin.widgets.forms.source import SourceForm
from napari_kreg.plugin.widgets.forms.task import TaskForm
from napari_kreg.plugin.widgets.panel import Panel
from napari_kreg.recipe import ArrayPSF, EstimatedPSF, NoPSF, OpticsPSF, Recipe, reuse
from napari_kreg.recipe.wording import psfs_in_words


class BlurForm(TaskForm):
    def __init__(self, panel: Panel, source: SourceForm, task: str) -> None:
        super().__init__(panel.viewer, source, task)
        self._panel, enlarges = panel, self._takes("factor")
        pixels = "new pixels" if enlarges else "pixels"
        none = "Automatic" if enlarges else None
        self.blur = PSFForm(self._viewer, source.image, none, pixels, [ESTIMATE], suggest=True)
        self.channel_psfs = ChannelPSFs(self._viewer, source.image, pixels)
        self._last_psf: Any = None
        self.psf = self.blur.psf
        tooltip = "Add the blur that Run uses as a layer."
        self.show_psf = panel.job_button("Show", tooltip, self._show_psf)
        self.factor = Numbers(value="2", empty="", whole=True, **described("factor"))
        chooser = row(self.psf, self.show_psf, label="Blur")
        self.own_fields = [*[self.factor] * enlarges, chooser, *self.blur.fields[1:]]

    def suit_the_scope(self) -> None:
        """A PSF with three axes asks for a volume."""
        self.psf.reset_choices()
        psf = self.psf.value
        if psf is not self._last_psf and isinstance(psf, Image) and len(psf_axes(psf)) == 3:
            self._source.scope.value = VOLUME
        self._last_psf = psf

    def refresh(self, selection: Selection | None) -> None:
        super().refresh(selection)
        self.blur.refresh(selection)
        self.channel_psfs.refresh(selection)
        self.show_psf.visible = self.psf.value is not None

    def advice(self, selection: Selection) -> str:
        if self.task != "deblur":
            return ""
        if "Z" in selection.letters and len(selection.spatial) == 2:
            return "This is a z-stack. Work on the Volume to remove light from other planes too."
        if self.psf.value == ESTIMATE:
            return "Deconvolution is surer with the optics or a bead, if you know them."
        is_a_guess = self.psf.value == GAUSSIAN
        return "If you do not know the width, choose “Estimate from the image”." * is_a_guess

    def reusable(self, recipe: Recipe, selection: Selection) -> Recipe:
        recipe, optics = super().reusable(recipe, selection), self.blur.optics
        described = [psf for psf in recipe.psfs.values() if isinstance(psf, OpticsPSF)]
        is_shared = not self.channel_psfs.any_own(selection)
        if self.psf.value == ESTIMATE and is_shared:  # each file says which channels to copy
            return recipe.replace(psf=EstimatedPSF())
        if described and self.psf.value == OPTICS and is_shared:
            recipe = recipe.replace(optics_from_file=optics.beside_the_file(described))
        is_typed = optics.is_pixel_typed or self.channel_psfs.any_pixel_typed()
        return recipe if is_typed else reuse.with_pixel_size(recipe, None)

    def load(self, recipe: Recipe) -> None:
        super().load(recipe)
        selection, volume = self._source.selection_if_valid(), recipe.spatial_ndim == 3
        if selection is not None:
            lengths = micrometres(self._source.image.value, selection.spatial)
            if lengths and recipe.spacing is None:  # its lengths are µm, and the form's the layer's
                recipe = reuse.with_lengths_times(recipe, selection.spacing[-1] / lengths[-1])
        psfs, wanted = recipe.psfs, recipe.optics_from_file
        if wanted is not None and (not psfs or (selection and selection.optics.na)):
            self.blur.optics.load_beside_the_file(wanted, selection)
            self.psf.value, psfs = OPTICS, {}
        else:
            main = next((psf for psf in psfs.values() if not isinstance(psf, NoPSF)), None)
            self.blur.load(main, volume=volume)
            psfs = {channel: psf for channel, psf in psfs.items() if psf != main}
        self.channel_psfs.load(psfs, volume=volume)
        if recipe.factor:
            self.factor.set_numbers(recipe.factor)

    def remarks(self, settings: dict[str, Any], recipe: Recipe, selection: Selection) -> list[str]:
        found = psfs_in_words(settings, selection.channel_names)
        said = [f"E{found[1:]}."] if found else []
        if settings.get("missing_pixels"):
            said.append(f"{settings['missing_pixels']:,} pixels were left out.")
        zoom = np.take(selection.zoom(recipe.factor), selection.spatial)
        wanted = np.divide(selection.spacing, zoom)
        said += [
            f"The PSF was resampled from pixels of {_sizes(psf.spacing)} to {_sizes(wanted)}."
            for psf in recipe.psfs.values()
            if isinstance(psf, ArrayPSF) and psf.spacing and not np.allclose(psf.spacing, wanted)
        ]
        return [*said, *super().remarks(settings, recipe, selection)]

    def _own_settings(self, selection: Selection) -> dict[str, Any]:
        settings = {"psf": self.channel_psfs.descriptions(selection, self.blur)}
        if self._takes("factor"):
            settings["factor"] = self.factor.counts()
            selection.zoom(settings["factor"])  # refuses a wrong number of them
        return settings

    def _show_psf(self) -> None:
        selection = self._source.selection()
        job = Restoration(selection, with_own_estimates(self.recipe(selection), selection))
        self._source.image.keep()
        self.psf.keep()
        by_channel = None not in job.recipe.psfs and selection.channel_count > 1
        names = [f"PSF of {name}" for name in selection.channel_names] if by_channel else ["PSF"]

        def show(psfs: list[np.ndarray]) -> None:
            for name, values in zip(names, psfs, strict=True):
                layer = psf_layer(values, name, job.placement, selection.spatial)
                self._centre_on_screen(layer)
                self._viewer.add_layer(layer)

        self._panel.start(lambda: [job.recipe.psf_array(i) for i in range(len(names))], show)

    def _centre_on_screen(self, layer: Image) -> None:
        middle, shown = np.array(self._viewer.dims.point), list(self._viewer.dims.displayed)
        middle[shown] = screen.camera(self._viewer).center[-len(shown) :]
        layer.translate = middle[-layer.ndim :] - np.array(layer.data.shape) // 2 * layer.scale


def _sizes(spacing: Any) -> str:
    return " × ".join(f"{size:.4g}" for size in spacing)
