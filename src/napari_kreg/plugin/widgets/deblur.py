"""The Deblur and Super-resolve panels."""

from magicgui.widgets import Widget

from napari_kreg.plugin.widgets.fields import Section, TextLine, column
from napari_kreg.plugin.widgets.forms.beads import BeadsForm
from napari_kreg.plugin.widgets.forms.blur import BlurForm
from napari_kreg.plugin.widgets.task_panel import TaskPanel


class _BlurPanel(TaskPanel):
    def _build(self) -> None:
        form = BlurForm(self, self._source, self._name)
        self._psf, self._channel_psfs = form.blur, form.channel_psfs
        self.psf, self.show_psf = form.psf, form.show_psf
        self.beads = BeadsForm(self, form.blur)
        own = column(*self._source.channel_fields), form.channel_psfs.container
        beads = Section("PSF from beads", *self.beads.fields)
        self._assemble(form, beads, self._leaving_out(), Section("Channels", *own, labels=False))


class DeblurWidget(_BlurPanel):
    """Deconvolution: undo a blur."""

    _name = "deblur"

    def lay_out(self, *parts: Widget) -> None:
        heading = TextLine()
        super().lay_out(heading, *parts)
        heading.say("Deconvolution: undo the blur of a microscope or a camera.")


class SuperResolveWidget(_BlurPanel):
    """Estimate the image on finer pixels."""

    _name = "superresolve"

    def _build(self) -> None:
        super()._build()
        self.factor = self._blurs()[0].factor
