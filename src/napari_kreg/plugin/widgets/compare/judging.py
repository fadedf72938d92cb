"""The fields for judging layers by their raw image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from napari import Viewer
from napari.layers import Image, Layer

from napari_kreg.plugin.layers.comparison.cases import Case, sources_of
from napari_kreg.plugin.widgets.compare import suggestions
from napari_kreg.plugin.widgets.fields import LayerChoice, Numbers, Section, column


class RawForm:
    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.raw = LayerChoice(
            viewer,
            suggestions.can_be_reference,
            suggest=lambda layers: suggestions.suggest_raw(layers, viewer),
            none="None",
            label="Raw image",
            tooltip="The image from which the ticked layers were made, by this or any other tool.",
        )
        self.psf = LayerChoice(
            viewer,
            suggestions.has_a_psf,
            none="None",
            label="PSF",
            tooltip="If another tool has deconvolved a layer: its PSF, on that layer's pixels, or\n"
            "one of our results that was made with the same PSF.",
        )
        self.sigma = Numbers(
            empty="none", label="or σ", tooltip="Of a Gaussian PSF, in pixels: one, or Z, Y, X."
        )
        self.blur = column(self.psf, self.sigma)
        self.section = Section("Blur of other tools' layers", self.blur, labels=False)

    def cases(self, ticked: Sequence[Image], objects: Layer | None) -> tuple[list[Case], list[str]]:
        """Our results first, and why any of the layers cannot be judged."""
        raw, sigma = self.raw.value, self.sigma.numbers()
        if raw is None:
            raise ValueError(
                "Choose a reference, or the raw image from which the layers were made."
            )
        if sigma and (self.psf.value is not None or min(sigma) < 0):
            raise ValueError("Give either a PSF, or a σ of 0 or more, for other tools' layers.")
        cases, problems = [], []
        for layer in sorted(ticked, key=suggestions.rank):
            own = self._raw_for(layer)
            if layer is own or any(layer is self._raw_for(other) for other in ticked):
                continue
            try:
                psf = sigma or self.psf.value
                cases.append(Case.of(layer, own, self._viewer, psf=psf, objects=objects))
            except ValueError as error:
                problems.append(str(error))
        if not cases:
            raise ValueError(
                "\n".join(problems) or f"Tick a layer that was made from “{raw.name}”."
            )
        self.raw.keep()
        return cases, problems

    def _raw_for(self, layer: Layer) -> Any:
        """The chosen one, unless the layer is known to come from another."""
        sources = sources_of(layer, self._viewer)
        return sources[-1] if sources and self.raw.value not in sources else self.raw.value
