"""Measuring the blur from a layer of beads."""

import math
from typing import Any

import numpy as np
from napari.layers import Image, Points

from napari_kreg import psf as psf_tools
from napari_kreg.image.arrays import computable
from napari_kreg.plugin.layers.display import tagged
from napari_kreg.plugin.layers.geometry import Placement, full_resolution, layer_shape, pixel_map
from napari_kreg.plugin.layers.psfs import micrometres, psf_axes, psf_layer
from napari_kreg.plugin.widgets.fields import LayerChoice, Numbers, TextLine, row
from napari_kreg.plugin.widgets.forms.psf import PSFForm
from napari_kreg.plugin.widgets.forms.source import is_image
from napari_kreg.plugin.widgets.panel import Panel

_MOST_PIXELS = 2**28


class BeadsForm:
    """Finds beads as points, and averages the points into a layer that `blur` then uses."""

    def __init__(self, panel: Panel, blur: PSFForm) -> None:
        self._panel, self._blur, self._viewer = panel, blur, panel.viewer
        self._found: tuple[Image, Points] | None = None
        self.image = LayerChoice(
            self._viewer,
            is_image,
            suggest=lambda layers: next((x for x in layers if _is_named_beads(x)), None),
            none="Choose a layer",
            label="Beads",
            tooltip="An image or a stack of small beads, taken as your sample was.",
        )
        self.image.reset_choices()
        self.diameter = Numbers(
            "Diameter (nm)", "Take the beads' own size out of the PSF.", empty="tiny"
        )
        # The optics form hides its fields while a layer is the blur.
        self.na = Numbers("Aperture (NA)", "To compare with an ideal microscope.", empty="unknown")
        self.wavelength = Numbers("Light (nm)", "The emission wavelength.", value="520", empty="")
        self.find = panel.job_button(
            "Find beads", "Mark the good beads, and average them.", self._measure
        )
        tooltip = "Make the PSF again, after you add or delete points."
        self.average = panel.job_button("Average", tooltip, lambda: self._measure(edited=True))
        self.widths = TextLine(label="")
        buttons = row(self.find, self.average, label="")
        self.fields = [self.image, self.diameter, self.na, self.wavelength, buttons, self.widths]

    def _measure(self, *, edited: bool = False) -> None:
        layer = self.image.value
        axes = _axes_of(layer)
        self.image.keep()
        spacing, diameter = micrometres(layer, axes), self.diameter.number()
        if diameter is not None and spacing is None:
            raise ValueError(f"“{layer.name}” has no scale: give it one, or leave Diameter empty.")
        na = self.na.number()
        optics = None if na is None else {"na": na, "wavelength": self.wavelength.required() / 1000}
        given = self._points_in(layer)[:, list(axes)] if edited else None
        data, placement = full_resolution(layer), Placement.of(layer)

        def work() -> tuple[np.ndarray, np.ndarray, str]:
            pixels = computable("image", data)[(0,) * axes[0]]
            beads = psf_tools.find_beads(pixels) if given is None else given
            size = None if diameter is None else diameter / 1000
            psf = psf_tools.from_beads(pixels, spacing=spacing, bead_diameter=size, centers=beads)
            return beads, psf, _widths_in_words(psf, spacing, optics)

        def show(outcome: tuple[np.ndarray, np.ndarray, str]) -> str:
            beads, psf, words = outcome
            if not edited:
                self._show_points(layer, beads, placement, psf_tools.widths(psf)[-1])
            made = psf_layer(psf, f"PSF from {layer.name}", placement, axes)
            self._viewer.add_layer(made)
            self._blur.remove_background.value = self._blur.center.value = False
            self._blur.psf.reset_choices()
            self._blur.psf.value = made
            if self._found is not None and self._found[1] in self._viewer.layers:
                self._viewer.layers.selection.active = self._found[1]
            self.widths.say(words)
            mean = f"The blur is now the mean of {len(beads)} bead{'s' * (len(beads) > 1)}."
            return mean + " Each is circled in its sharpest slice." * (len(axes) == 3)

        self._panel.start(work, show)

    def _points_in(self, layer: Image) -> np.ndarray:
        """The points as they are now, in the pixels of `layer`."""
        source, points = self._found or (None, None)
        if source is not layer or points is None or points not in self._viewer.layers:
            raise ValueError("There are no points for this layer yet: press Find beads.")
        if not len(points.data):
            raise ValueError(f"“{points.name}” is empty: add a point, or press Find beads.")
        matrix = pixel_map(points, layer, self._viewer)
        return points.data @ matrix[:, :-1].T + matrix[:, -1]

    def _show_points(
        self, layer: Image, beads: np.ndarray, placement: Placement, width: float
    ) -> None:
        points = Points(
            np.pad(beads, ((0, 0), (layer.ndim - beads.shape[1], 0))),
            name=f"Points in {layer.name}",
            size=4 * width,
            face_color="transparent",
            border_color="yellow",
            metadata=tagged("beads"),
            **placement.keywords(),
        )
        self._viewer.add_layer(points)
        self._found = layer, points


def _is_named_beads(layer: Any) -> bool:
    return "bead" in layer.name.lower() and not layer.name.startswith("PSF")


def _axes_of(layer: Image | None) -> tuple[int, ...]:
    if layer is None:
        raise ValueError("Choose the layer that shows the beads.")
    axes = psf_axes(layer)
    if layer.rgb or len(axes) > 3:
        raise ValueError(f"“{layer.name}” has channels or time points: split off one stack.")
    if math.prod(layer_shape(layer)) > _MOST_PIXELS:
        raise ValueError(f"“{layer.name}” is too large to search for beads: use a crop of it.")
    return axes


def _widths_in_words(
    psf: np.ndarray, spacing: tuple[float, ...] | None, optics: dict[str, Any] | None
) -> str:
    names = "zyx"[-psf.ndim :]
    if spacing is None:
        lines = [f"{n}: {w:.2f} pixels" for n, w in zip(names, psf_tools.widths(psf), strict=True)]
        return "\n".join(["Width (FWHM)", *lines, "Give the layer a scale to compare with theory."])
    measured = psf_tools.widths(psf, spacing)
    lines = [f"{name}: {1000 * width:.0f} nm" for name, width in zip(names, measured, strict=True)]
    if optics is None:
        return "\n".join(["Width (FWHM)", *lines, "Enter the aperture to compare with theory."])
    ideal = psf_tools.widths(psf_tools.from_optics(**optics, spacing=spacing), spacing)
    lines = [f"{line}, in theory {1000 * w:.0f} nm" for line, w in zip(lines, ideal, strict=True)]
    return "\n".join(["Width (FWHM), beside an ideal widefield's", *lines])
