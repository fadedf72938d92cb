"""An image with what is known of it: its axes, units, acquisition and history."""

from napari_kreg.image.acquisition import Acquisition, Plane
from napari_kreg.image.model import Axis, Image

__all__ = ["Acquisition", "Axis", "Image", "Plane"]
