"""The Compare panel."""

from napari_kreg.plugin.widgets.compare.panel import CompareWidget

__all__ = ["CompareWidget"]
