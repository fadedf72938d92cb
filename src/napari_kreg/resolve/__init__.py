"""The one place that decides what a request means for an image."""

from napari_kreg.resolve.request import Request, read_request
from napari_kreg.resolve.scene import Scene, read_scene

__all__ = ["Request", "Scene", "read_request", "read_scene"]
