"""What `napari_kreg.options` held. See `moved`."""

from napari_kreg.instrument.camera import PoissonGaussian
from napari_kreg.method.options import QUALITIES, Expert

__all__ = ["QUALITIES", "Expert", "PoissonGaussian"]
