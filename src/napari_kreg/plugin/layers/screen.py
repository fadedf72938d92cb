"""The viewer's camera and canvas, which napari 0.9 has moved."""

from typing import Any

import numpy as np


def camera(viewer: Any) -> Any:
    return getattr(viewer, "scene", viewer).camera


def grid(viewer: Any) -> Any:
    return getattr(viewer, "canvas", viewer).grid


def box_size(viewer: Any) -> np.ndarray:
    """The screen pixels of the canvas, or of one cell of its grid."""
    if hasattr(viewer, "canvas"):
        return np.array(viewer.canvas.viewbox_size(viewer.layers))
    return np.array(getattr(viewer, "__wrapped__", viewer)._get_viewbox_size())


def moves(viewer: Any) -> list[Any]:
    """The events after which other pixels are on the screen."""
    resized = [viewer.canvas.events.size] if hasattr(viewer, "canvas") else []
    return [camera(viewer).events.center, camera(viewer).events.zoom, *resized]
