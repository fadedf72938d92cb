"""The one place that decides what a request means for an image.

Every door makes a `Step`, and hands it to `resolve` with its own `Defaults`.
"""

from napari_kreg.resolve.job import Job, resolve
from napari_kreg.resolve.measuring import read_scene
from napari_kreg.resolve.scene import Scene
from napari_kreg.resolve.step import Defaults, Step

__all__ = ["Defaults", "Job", "Scene", "Step", "read_scene", "resolve"]
