"""The Degrade panel."""

from typing import Any

import napari
import numpy as np
from magicgui.widgets import SpinBox

from napari_kreg.degrade import Degraded, degrade
from napari_kreg.plugin.layers.masks import mask_layer
from napari_kreg.plugin.layers.psfs import psf_layer
from napari_kreg.plugin.layers.results import like_sources
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.widgets.fields import Choice, Numbers, TextLine, column
from napari_kreg.plugin.widgets.forms.psf import PSFForm
from napari_kreg.plugin.widgets.forms.source import NO_IMAGE, SourceForm
from napari_kreg.plugin.widgets.panel import Panel
from napari_kreg.recipe import Recipe

_PURPOSE = "Damage a good image, restore the copy, and judge the result with Compare."
_PATTERNS = [
    ("None", None),
    ("Scratches", "scratches"),
    ("Dust", "dust"),
    ("Dropped lines", "lines"),
    ("Random pixels", "random"),
]


class DegradeWidget(Panel):
    """Simulate missing pixels, blur, coarser pixels and noise."""

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        self._source = SourceForm(self.viewer, roles=())
        self.image, self.scope = self._source.image, self._source.scope
        self._psf = PSFForm(self.viewer, self.image, none="None")
        self.psf = self._psf.psf
        self.missing = Choice(
            choices=_PATTERNS,
            value="scratches",
            label="Missing",
            tooltip="Set pixels to zero in this pattern, and add their mask.",
        )
        self.percent = Numbers("Share (%)", "How much of the image goes missing.")
        self.factor = Numbers(
            "Shrink by",
            "Merge this many pixels along each axis: one whole number, or one per axis.",
            value="1",
            empty="",
            whole=True,
        )
        self.noise = Numbers("Noise", "A standard deviation, in the image's units.", empty="none")
        self.gain = Numbers(
            "Photon noise", "Image units per photon: more is noisier.", empty="none"
        )
        self.seed = SpinBox(
            label="Seed", min=0, max=2**31 - 1, tooltip="The same seed gives the same damage."
        )
        self._hint = TextLine()
        damage = (self.missing, self.percent, *self._psf.fields, self.factor, self.noise, self.gain)
        form = column(*self._source.fields, *damage, self.seed)
        channels = self._source.channels()
        self.lay_out(self._hint, form, channels)
        self._source.calibrate.changed.connect(self.guarded(self._source.take_calibration))
        self.follow(form, channels.body)

    def _on_layers_change(self, event: Any) -> None:
        if event.type == "inserted":
            self._source.follow_new(event.value)
        super()._on_layers_change(event)

    def _refresh(self) -> None:
        self._source.refresh()
        self._psf.refresh(self._source.selection_if_valid())
        self.percent.visible = self.missing.value is not None
        self._hint.say(NO_IMAGE if self.image.value is None else _PURPOSE)

    def _run(self) -> None:
        selection = self._source.selection()
        self.image.keep()
        psf, options = self._psf.description(selection), self._options()
        zoom = selection.zoom(options["factor"])
        options["factor"] = [zoom[axis] for axis in selection.spatial]

        def work() -> tuple[Degraded, np.ndarray]:
            image, axes = selection.loaded("Degrade"), selection.axes()
            blur = psf and Recipe(task="deblur", psf=psf, spacing=selection.spacing, **axes)
            colours = image[..., :3] if selection.rgb else image
            damaged = degrade(colours, psf=blur.psf_array() if blur else None, **axes, **options)
            if not selection.alpha:
                return damaged, damaged.image
            opacity = degrade(image[..., 3:], factor=options["factor"], **axes).image
            return damaged, np.concatenate([damaged.image, opacity], axis=-1)

        self.start(work, lambda done: self._show(selection, zoom, options, *done))

    def _options(self) -> dict[str, Any]:
        percent = self.percent.number() if self.missing.value else None
        if percent is not None and not 0 <= percent < 100:
            raise ValueError(f"Share must be at least 0 and below 100, but is {percent:g}.")
        return {
            "missing": self.missing.value,
            "fraction": None if percent is None else percent / 100,
            "factor": self.factor.counts(),
            "noise": self.noise.number() or 0.0,
            "gain": self.gain.number() or 0.0,
            "seed": self.seed.value,
        }

    def _show(
        self,
        selection: Selection,
        zoom: tuple[int, ...],
        options: dict[str, Any],
        damaged: Degraded,
        pixels: np.ndarray,
    ) -> str:
        placement = selection.window_placement().resampled([1 / factor for factor in zoom])
        known = {"settings": options, "axes": selection.letters}
        details = [known | {"acquisition": source.acquisition} for source in selection.sources]
        each = selection.split(pixels)
        makers = like_sources(selection, each, placement, "degraded", "degraded", details)
        names = [self.viewer.add_layer(make()).name for make in makers]
        if damaged.psf is not None:
            name, fine, axes = f"{names[0]} PSF", selection.placement, selection.spatial
            self.viewer.add_layer(psf_layer(damaged.psf, name, fine, axes, visible=False))
        if damaged.mask is not None:
            marks = damaged.mask.astype(np.uint8)
            if selection.channel is not None:
                marks = np.stack([marks] * selection.channel_count, selection.channel)
            self.viewer.add_layer(mask_layer(marks, f"{names[0]} mask", placement))
        return f"Added “{names[0]}”."
