"""Damaged sample images, made without a download from those that scikit-image ships.

Each function returns napari's layer data tuples: ``(data, keywords, layer type)``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from skimage import data, draw
from skimage.color import rgb2gray

from napari_kreg import psf
from napari_kreg.degrade import degrade, scratches_mask

LayerData = tuple[Any, dict[str, Any], str]


def scratched_cell() -> list[LayerData]:
    """A phase image of a cell with bright scratches, and their Labels mask."""
    image = data.cell()[148:, :512].copy()
    mask = scratches_mask(image.shape, seed=3)
    image[mask] = 255
    return [
        (image, {"name": "scratched cell"}, "image"),
        (mask.astype(np.uint8), {"name": "scratches", "opacity": 0.4}, "labels"),
    ]


def dusty_tissue() -> list[LayerData]:
    """Stained tissue in colour with dust and a hair, and their Shapes mask."""
    image, rng = data.immunohistochemistry().copy(), np.random.default_rng(0)
    shapes = []
    for centre in rng.uniform(20, 490, (24, 2)):
        radii = rng.uniform(3, 9, 2)
        image[draw.ellipse(*centre, *radii)] = (35, 30, 30)
        shapes.append(centre + (radii + 0.5) * np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]]))

    def hair(count: int) -> np.ndarray:
        t = np.linspace(0, 1, count)
        return np.column_stack([60 + 380 * t, 230 + 90 * np.sin(5 * t) + 80 * t])

    for point in hair(1200):
        image[draw.disk(point, 1.5)] = (45, 35, 25)
    outlines = {
        "name": "dust and hair",
        "shape_type": ["ellipse"] * len(shapes) + ["path"],
        "edge_width": [1] * len(shapes) + [6],
        "edge_color": "cyan",
        "face_color": "cyan",
        "opacity": 0.4,
    }
    path = hair(40)
    path[[0, -1]] += 0.2 * (path[[0, -1]] - path[[1, -2]])  # cover the hair's round ends
    return [
        (image, {"name": "dusty tissue", "rgb": True}, "image"),
        ([*shapes, path], outlines, "shapes"),
    ]


def faulty_camera() -> list[LayerData]:
    """A retina with hot pixels, dead pixels and dropped lines, and no mask: for Find defects."""
    rng = np.random.default_rng(0)
    image = rng.poisson(16.0 * _retina()).astype(np.uint16)
    rows, columns = rng.integers(len(image), size=(2, 300))
    image[rows, columns] = np.where(rng.random(300) < 0.7, 3500, 0)
    image[[90, 217, 218, 401]] = 0
    image[:, 333] = 0
    return [(image, {"name": "faulty camera", "contrast_limits": (600, 2400)}, "image")]


def blurred_tissue() -> list[LayerData]:
    """Tissue out of focus and with some noise, and its PSF."""
    kernel = psf.gaussian([2.0, 2.0])
    image = degrade(_grey_tissue(), psf=kernel, noise=1.0).image
    return [
        (image, {"name": "blurred tissue", "contrast_limits": (30, 255)}, "image"),
        (kernel, {"name": "PSF", "colormap": "magma", "visible": False}, "image"),
    ]


def coarse_text() -> list[LayerData]:
    """Handwriting at half its resolution."""
    image = degrade(data.text(), psf=0.5, factor=2, noise=1.0).image
    return [(image, {"name": "coarse text"}, "image")]


def _grey_tissue() -> np.ndarray:
    return (255 * rgb2gray(data.immunohistochemistry())).astype(np.float32)


def _retina() -> np.ndarray:
    return data.retina()[200:712, 300:812, 1]
