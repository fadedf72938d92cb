"""The blur: a Gaussian, a microscope's optics, an estimate, or a measured PSF in a layer."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import Widget
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_kreg import psf as psf_tools
from napari_kreg.plugin.layers.acquisition import acquisition_of
from napari_kreg.plugin.layers.display import tagged
from napari_kreg.plugin.layers.geometry import has_length_units, layer_shape
from napari_kreg.plugin.layers.guesses import seems_a_psf
from napari_kreg.plugin.layers.psfs import measured_psf
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.widgets.fields import (
    Box,
    Choice,
    LayerChoice,
    Numbers,
    TextLine,
    checkbox,
    column,
)
from napari_kreg.plugin.widgets.forms.optics import OpticsForm
from napari_kreg.plugin.widgets.forms.source import is_image
from napari_kreg.recipe import ArrayPSF, EstimatedPSF, GaussianPSF, NoPSF, OpticsPSF

GAUSSIAN, OPTICS, ESTIMATE, COPY = "gaussian", "optics", "estimate", "copy"
_TITLES = {GAUSSIAN: "Gaussian", OPTICS: "From the optics"}
_MORE_TITLES = {ESTIMATE: "Estimate from the image", COPY: "None: copy the channel"}
_CHECKED_PIXELS = 2**20  # larger PSFs are checked by the run, off the GUI thread

Description = GaussianPSF | OpticsPSF | ArrayPSF | EstimatedPSF | NoPSF


class PSFForm:
    """One PSF. `none` is the text of an entry for no PSF; without it, one is required.

    `more` are further kinds to offer, of `ESTIMATE` and `COPY`.
    """

    def __init__(
        self,
        viewer: ViewerModel,
        image: LayerChoice,
        none: str | None,
        pixels: str = "pixels",
        more: Sequence[str] = (),
        suggest: bool = False,
    ) -> None:
        self._required = none is None
        self._viewer, self._image, self._pixels = viewer, image, pixels
        self.psf = LayerChoice(
            viewer,
            is_image,
            suggest=self._suggest if suggest else lambda _: None,
            none=none,
            others=[((_TITLES | _MORE_TITLES)[kind], kind) for kind in (*_TITLES, *more)],
            name="psf",
            label="Blur",
            tooltip="The point spread function (PSF): what one bright point looks like.\n"
            "Describe it, or choose a layer that shows it, such as the image of a bead.",
        )
        self.size = Numbers(
            "Width", "One number, or one per axis such as “3, 1.5, 1.5”.", value="1.5", empty=""
        )
        self.measure = Choice(
            choices=[("", "sigma")],
            label="Given as",
            tooltip="σ is the standard deviation. FWHM, the full width at half maximum, is 2.35 σ.",
        )
        self.optics = OpticsForm()
        self._from_file = suggest
        self.remove_background = checkbox(
            "Remove the PSF's background", "Subtract the camera's offset from the PSF."
        )
        self.center = checkbox("Centre the PSF", "An off-centre PSF shifts the result.")
        self.advice = TextLine(label="")
        self.fields: list[Widget] = [self.psf, self.size, self.measure, *self.optics.fields]
        self.fields += [self.remove_background, self.center, self.advice]

    def refresh(self, selection: Selection | None = None) -> None:
        self.psf.reset_choices()
        choice, image = self.psf.value, self._image.value
        self.size.visible = self.measure.visible = choice == GAUSSIAN
        self.remove_background.visible = self.center.visible = isinstance(choice, Image)
        has_unit = image is not None and has_length_units(image)
        unit = f"{image.units[-1]:~P}" if has_unit else "layer units"
        entries = [
            (f"{symbol} in {name}", measure + suffix)
            for name, suffix in ((self._pixels, ""), (unit, " physical"))
            for symbol, measure in (("σ", "sigma"), ("FWHM", "fwhm"))
        ]
        self.measure.offer(entries, self.measure.value)
        if self._from_file and selection is not None:
            self.optics.fill(selection)
        self.optics.refresh(image, selection, shown=choice == OPTICS)
        is_described = choice == OPTICS and self._from_file
        advice = self.optics.advice(image, selection) if is_described else []
        self.advice.say("\n".join(advice + self._advice()), warning=True)

    def description(self, selection: Selection, channel: int = 0) -> Description | None:
        choice, image = self.psf.value, self._image.value
        if choice == ESTIMATE:
            return EstimatedPSF()
        if choice == COPY:
            return NoPSF()
        if choice == GAUSSIAN:
            widths = self.size.numbers() or (self.size.required(),)
            if min(widths) < 0:
                raise ValueError(f"Width cannot be negative, but is “{self.size.value}”.")
            measure, *physical = self.measure.value.split()
            return GaussianPSF(width=widths, measure=measure, physical=bool(physical))
        if choice == OPTICS:
            by_channel = self.optics.descriptions(image, selection)
            return by_channel[channel % len(by_channel)]
        if choice is None:
            return None
        cleaning = {"remove_background": self.remove_background.value, "center": self.center.value}
        return measured_psf(choice, image, selection, channel, **cleaning)

    def load(self, psf: Description | None, *, volume: bool) -> None:
        if isinstance(psf, GaussianPSF):
            self.size.set_numbers(psf.width)
            self.measure.value = psf.measure + " physical" * psf.physical
            self.psf.value = GAUSSIAN
        elif isinstance(psf, OpticsPSF):
            self.optics.load(psf, volume=volume)
            self.psf.value = OPTICS
        elif isinstance(psf, ArrayPSF):
            self.remove_background.value, self.center.value = psf.remove_background, psf.center
            self.psf.value = self._viewer.add_layer(self._layer_for(psf))
        else:
            kind = ESTIMATE if isinstance(psf, EstimatedPSF) else psf and COPY
            self.psf.value = kind if kind in self.psf.choices else self.psf.choices[0]

    def _layer_for(self, psf: ArrayPSF) -> Image:
        values, image = np.atleast_2d(psf.values), self._image.value
        name = "PSF of the recipe"
        layer = Image(values.copy(), name=name, rgb=False, visible=False, metadata=tagged("psf"))
        if psf.spacing is not None:
            layer.scale = np.broadcast_to(psf.spacing, values.ndim)
            if image is not None:
                layer.units = (image.units[-1],) * values.ndim
        return layer

    def _advice(self) -> list[str]:
        layer = self.psf.value
        if not isinstance(layer, Image) or not isinstance(layer.data, np.ndarray):
            return []
        if math.prod(layer_shape(layer)) > _CHECKED_PIXELS or layer.rgb:
            return []
        try:
            values = layer.data.squeeze()
            if self.remove_background.value:
                values = psf_tools.remove_background(values)
            return psf_tools.problems(psf_tools.center(values) if self.center.value else values)
        except (TypeError, ValueError) as error:
            return [str(error)]

    def _suggest(self, layers: list[Layer]) -> Any:
        image = self._image.value
        has_optics = image is not None and acquisition_of(image).get("na")
        measured = (p for p in layers if seems_a_psf(p, layers) and p is not image)
        return next(measured, OPTICS if has_optics else ESTIMATE if self._required else None)


class ChannelPSFs:
    """A PSF of its own for any channel. The others use the panel's main one."""

    def __init__(self, viewer: ViewerModel, image: LayerChoice, pixels: str) -> None:
        self._new_form = partial(PSFForm, viewer, image, "Same as above", pixels, (ESTIMATE, COPY))
        self.forms: dict[int, PSFForm] = {}
        self.channel = Choice(
            choices=[("", 0)], label="Own blur for", tooltip="Give this channel its own PSF."
        )
        self.container = Box(column(self.channel))

    def form(self, channel: int) -> PSFForm:
        """Forms are made on demand, since a spectrum has hundreds of channels."""
        if channel not in self.forms:
            form = self.forms[channel] = self._new_form()
            fields = column(*form.fields)
            form.refresh()
            self.container.append(fields)
        return self.forms[channel]

    def refresh(self, selection: Selection | None) -> None:
        names = [] if selection is None else selection.channel_names
        self.container.visible = len(names) > 1
        if len(names) > 1:
            self.channel.offer([(name, i) for i, name in enumerate(names)], self.channel.value)
            self.form(self.channel.value)
        for place, (channel, form) in enumerate(self.forms.items(), 1):
            self.container[place].visible = channel == self.channel.value
            form.refresh(selection)

    def any_own(self, selection: Selection) -> bool:
        return any(form.psf.value is not None for form in self._of(selection).values())

    def any_pixel_typed(self) -> bool:
        return any(f.psf.value == OPTICS and f.optics.is_pixel_typed for f in self.forms.values())

    def _of(self, selection: Selection) -> dict[int, PSFForm]:
        count = selection.channel_count
        return {channel: form for channel, form in self.forms.items() if count > max(channel, 1)}

    def descriptions(self, selection: Selection, main: PSFForm) -> Any:
        """One PSF if all channels have the same, and else one for every channel."""
        count = selection.channel_count
        shared = main.description(selection)
        own = {i: form.description(selection, i) for i, form in self._of(selection).items()}
        if main.psf.value in (OPTICS, ESTIMATE) and count > 1:
            for channel in np.flatnonzero(selection.optics.transmitted).tolist():
                own[channel] = own.get(channel) or NoPSF()
        differs = main.psf.value == OPTICS or getattr(main.psf.value, "rgb", False)
        psfs = {
            i: own.get(i) or (main.description(selection, i) if differs else shared)
            for i in range(count)
        }
        if all(psf is shared or psf == shared for psf in psfs.values()):
            return shared
        if any(psf is None for psf in psfs.values()):
            raise ValueError("Some channels have their own blur, so choose one for the others too.")
        return psfs

    def load(self, psfs: dict[int, Description], *, volume: bool) -> None:
        for channel in sorted({*psfs, *self.forms}):
            self.form(channel).load(psfs.get(channel), volume=volume)
