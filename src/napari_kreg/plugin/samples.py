"""Damaged sample images, made without a download from those that scikit-image ships.

Each function returns napari's layer data tuples: ``(data, keywords, layer type)``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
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


def soiled_slide() -> list[LayerData]:
    """Stained tissue with simulated hairs, a shadow and a scale bar, and no mask: for the wand."""
    image, rng = data.immunohistochemistry().astype(float), np.random.default_rng(2)
    rows, columns = np.indices(image.shape[:2])
    shadow = ndimage.gaussian_filter(1.0 * (np.hypot(rows - 385, columns - 130) < 34), 3)
    image *= 1 - 0.45 * shadow[..., None]
    hairs = np.zeros(image.shape[:2])
    for start, heading in (((40, 50), 0.7), ((50, 440), 1.9), ((290, 240), 0.3)):
        turns = heading + np.cumsum(rng.normal(0, 0.015, 450))
        for point in start + np.cumsum(0.45 * np.c_[np.sin(turns), np.cos(turns)], axis=0):
            hairs[draw.disk(point, 2, shape=hairs.shape)] = 1
    image += ndimage.gaussian_filter(hairs, 0.7)[..., None] * ((12, 10, 10) - image)
    picture = Image.fromarray(np.rint(image).astype(np.uint8))
    pen = ImageDraw.Draw(picture)
    pen.rectangle((390, 480, 490, 485), "blue")
    pen.text((412, 456), "50 um", "blue", ImageFont.load_default(19))
    return [(np.array(picture), {"name": "simulated damage", "rgb": True}, "image")]


def faulty_camera() -> list[LayerData]:
    """A retina with hot pixels, dead pixels and dropped lines, and no mask: for Find defects."""
    rng = np.random.default_rng(0)
    image = rng.poisson(16.0 * data.retina()[200:712, 300:812, 1]).astype(np.uint16)
    rows, columns = rng.integers(len(image), size=(2, 300))
    image[rows, columns] = np.where(rng.random(300) < 0.7, 3500, 0)
    image[[90, 217, 218, 401]] = 0
    image[:, 333] = 0
    return [(image, {"name": "faulty camera", "contrast_limits": (600, 2400)}, "image")]


def blurred_tissue() -> list[LayerData]:
    """Tissue out of focus and with some noise, and its PSF."""
    spread = psf.gaussian([2.0, 2.0])
    image = degrade(_grey_tissue(), psf=spread, noise=1.0).image
    return [
        (image, {"name": "blurred tissue", "contrast_limits": (30, 255)}, "image"),
        (spread, {"name": "PSF", "colormap": "magma", "visible": False}, "image"),
    ]


def coarse_text() -> list[LayerData]:
    """Handwriting at half its resolution."""
    image = degrade(data.text(), psf=0.5, factor=2, noise=1.0).image
    return [(image, {"name": "coarse text"}, "image")]


def streaked_cell() -> list[LayerData]:
    """A cell with cosmic-ray tracks, scars and a detector's gap: for Find defects."""
    rng = np.random.default_rng(0)
    image = rng.poisson(8.0 * data.cell()[148:, :512]).astype(np.uint16)
    for start in rng.integers(20, 490, (30, 2)):
        image[draw.line(*start, *(start + rng.integers(-15, 16, 2)))] += 3000
    for row in range(25, 500, 41):
        left, length = rng.integers((0, 30), (400, 110))
        image[row : row + 2, left : left + length] += 400
    image[:, 120:140] = 0
    return [(image, {"name": "streaked cell", "contrast_limits": (0, 2000)}, "image")]


def striped_cell() -> list[LayerData]:
    """A cell with another gain on every column: for Destripe."""
    rng = np.random.default_rng(0)
    photons = 8.0 * data.cell()[148:, :512] * rng.normal(1, 0.08, 512)
    image = (100 + rng.poisson(photons)).astype(np.uint16)
    return [(image, {"name": "striped cell", "contrast_limits": (100, 2000)}, "image")]


def dim_time_lapse() -> list[LayerData]:
    """Tissue that drifts, turns and bleaches at a few photons, with sparks of one frame each."""
    rng, frames, side = np.random.default_rng(0), 24, 192
    stain = ndimage.gaussian_filter(1 - _grey_tissue() / 255, 1.0) ** 2
    rows, columns = np.indices((side, side)) - side / 2
    path = 230 + np.cumsum(rng.normal(0.7, 0.4, (frames, 2)), axis=0)
    photons = np.empty((frames, side, side))
    for frame, (down, across) in enumerate(path):
        cos, sin = np.cos(0.005 * frame), np.sin(0.005 * frame)
        places = [cos * rows - sin * columns + down, sin * rows + cos * columns + across]
        photons[frame] = 1 + 30 * 0.98**frame * ndimage.map_coordinates(stain, places, order=1)
        if frame % 4 == 2:
            row, column = rng.uniform(-70, 70, 2)
            photons[frame] += 25 * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 8)
    image = np.rint(100 + 4 * rng.poisson(photons) + rng.normal(0, 3, photons.shape))
    look = {"name": "dim time lapse", "axis_labels": ("t", "y", "x"), "contrast_limits": (100, 200)}
    return [(image.astype(np.uint16), look, "image")]


def bead_field() -> list[LayerData]:
    """Beads under an objective of NA 1.2 at 520 nm, with a clump and a hot pixel."""
    rng, spacing = np.random.default_rng(0), (0.2, 0.08, 0.08)
    beads = np.zeros((33, 384, 384), np.float32)
    beads[tuple(rng.integers((15, 0, 0), (18, 384, 384), (24, 3)).T)] = rng.uniform(0.5, 1, 24)
    beads[16, [200, 202], [90, 92]] = 1
    spread = psf.from_optics(na=1.2, wavelength=0.52, spacing=spacing, shape=(33, 97, 97))
    light = signal.fftconvolve(beads, (spread / spread.max()).astype(np.float32), "same")
    image = (100 + rng.poisson(10 + 3000 * np.maximum(light, 0))).astype(np.uint16)
    image[:, 300, 50] = 4000
    look = {"name": "beads", "scale": spacing, "units": ("µm",) * 3, "contrast_limits": (100, 1500)}
    return [(image, look, "image")]


def _grey_tissue() -> np.ndarray:
    return (255 * rgb2gray(data.immunohistochemistry())).astype(np.float32)
