"""The Deblur and Super-resolve panels."""

from __future__ import annotations

from typing import Any

import napari
from magicgui.widgets import Widget

from napari_kreg.plugin.widgets.fields import Section, TextLine, column
from napari_kreg.plugin.widgets.forms.beads import BeadsForm
from napari_kreg.plugin.widgets.forms.blur import BlurForm
from napari_kreg.plugin.widgets.forms.psf import ESTIMATE, GAUSSIAN
from napari_kreg.plugin.widgets.task_panel import TaskPanel


class _BlurPanel(TaskPanel):
    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        self._blur = form = BlurForm(self, self._source, self._name)
        self._psf, self._channel_psfs = form.blur, form.channel_psfs
        self.psf, self.show_psf = form.psf, form.show_psf
        self.beads = BeadsForm(self, form.blur)
        channels = column(*self._source.channel_fields), form.channel_psfs.container
        sections = [
            Section("PSF from beads", *self.beads.fields),
            self._leaving_out(),
            Section("Channels", *channels, labels=False),
        ]
        self._assemble(form, sections)

    def _refresh(self) -> None:
        self._blur.suit_the_scope()
        super()._refresh()

    def _remember(self) -> dict[str, Any]:
        return self._blur.remember()

    def _recall(self, extra: dict[str, Any]) -> None:
        self._blur.recall(extra)


class DeblurWidget(_BlurPanel):
    """Deconvolution: undo a blur."""

    _name = "deblur"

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

    _name = "superresolve"

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        self.factor = self._blur.factor
