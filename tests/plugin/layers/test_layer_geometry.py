import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Image

from napari_kreg.plugin.layers import screen
from napari_kreg.plugin.layers.geometry import (
    Placement,
    full_resolution,
    pixel_size,
    slider_position,
    visible_box,
)

TRANSFORMS = [
    {},
    {"scale": (2, 0.5), "translate": (7, -3)},
    {"scale": (-1.5, 2), "rotate": 30, "shear": [0.3], "translate": (1, 2)},
    {"scale": (2, 3), "affine": [[0, 2, 5], [1, 0.2, -4], [0, 0, 1]]},
]


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_crop_lies_on_its_source(transform):
    source = Image(np.zeros((20, 30)), **transform)
    crop = Image(np.zeros((5, 5)), **Placement.of(source).shifted((4, 9)).keywords())
    assert crop.data_to_world((1, 2)) == pytest.approx(source.data_to_world((5, 11)))


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_finer_pixels_share_the_frame_of_their_source(transform):
    source = Image(np.zeros((20, 30)), **transform)
    fine = Image(np.zeros((40, 90)), **Placement.of(source).resampled((2, 3)).keywords())
    assert fine.data_to_world((-0.5, -0.5)) == pytest.approx(source.data_to_world((-0.5, -0.5)))
    assert fine.data_to_world((39.5, 89.5)) == pytest.approx(source.data_to_world((19.5, 29.5)))


def test_corner_alignment_shares_pixel_centres():
    source = Image(np.zeros((20, 30)), **TRANSFORMS[2])
    placement = Placement.of(source).resampled((2, 3), "corner")
    fine = Image(np.zeros((40, 90)), **placement.keywords())
    assert fine.data_to_world((8, 9)) == pytest.approx(source.data_to_world((4, 3)))


def test_full_resolution_is_the_finest_level():
    layer = Image([np.zeros((16, 16)), np.zeros((8, 8))], multiscale=True)
    assert full_resolution(layer).shape == (16, 16)


def test_pixel_size_is_in_one_unit():
    layer = Image(np.zeros((3, 8, 8)), scale=(0.5, 100, -100), units=("um", "nm", "nm"))
    assert pixel_size(layer, (0, 1, 2)) == (500, 100, 100)
    assert pixel_size(layer, (1, 2), "micrometer") == (0.1, 0.1)


def test_slider_position_is_in_the_layer_s_pixels():
    viewer = ViewerModel()
    layer = viewer.add_image(np.zeros((9, 8, 8)), scale=(3, 1, 1), translate=(10, 0, 0))
    viewer.dims.set_point(0, 22)
    assert slider_position(layer, viewer)[0] == 4


def test_visible_box_follows_the_camera():
    viewer = ViewerModel()
    layer = viewer.add_image(np.zeros((500, 500)), scale=(2, 2))
    if hasattr(viewer, "canvas"):
        viewer.canvas.size = (100, 200)
    else:
        viewer._canvas_size = (100, 200)
    screen.camera(viewer).center, screen.camera(viewer).zoom = (400, 60), 1
    assert visible_box(layer, viewer) == {0: slice(175, 226), 1: slice(0, 81)}
