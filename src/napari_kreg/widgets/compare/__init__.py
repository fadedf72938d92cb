"""The Compare panel."""

from napari_kreg.widgets.compare.panel import CompareWidget

__all__ = ["CompareWidget"]
