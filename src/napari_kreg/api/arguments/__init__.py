"""Arguments in any accepted form, checked and read once into a typed request."""

from napari_kreg.api.arguments.entry import entry, warn
from napari_kreg.api.arguments.options import CAMERA, EXPERT, OPTIONS, Option
from napari_kreg.api.arguments.request import Request, read_request
from napari_kreg.api.arguments.scene import Scene, read_scene
from napari_kreg.api.arguments.tasks import TASKS

__all__ = [
    "CAMERA", "EXPERT", "OPTIONS", "TASKS", "Option", "Request", "Scene", "entry", "read_request",
    "read_scene", "warn",
]  # fmt: skip
