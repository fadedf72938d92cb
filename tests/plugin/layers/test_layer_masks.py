import dask.array as da
import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Image, Labels, Points, Shapes

from napari_kreg.plugin.layers.masks import LayerMask, empty_mask_layer, sample_nearest

ROWS, COLUMNS = np.mgrid[:40, :50]
SQUARE = np.array([[10, 12], [10, 20], [18, 20], [18, 12]])


def marks(layer, image=None, viewer=None, **options):
    image = Image(np.zeros((40, 50))) if image is None else image
    return LayerMask.of(layer, image, viewer, **options).render()


def box(rows, columns, shape=(40, 50)):
    expected = np.zeros(shape, bool)
    expected[..., slice(*rows), slice(*columns)] = True
    return expected


def test_all_labels_or_the_selected_one():
    layer = Labels(box((1, 5), (1, 5)) + 2 * box((20, 25), (3, 9)))
    layer.selected_label = 2
    assert np.array_equal(marks(layer), layer.data > 0)
    assert np.array_equal(marks(layer, selected_only=True), layer.data == 2)


def test_later_strokes_do_not_change_a_mask_that_was_taken():
    layer = Labels(np.zeros((40, 50), np.uint8))
    taken = LayerMask.of(layer, Image(np.zeros((40, 50))))
    layer.paint((20, 20), 1)
    assert layer.data.any() and not taken.render().any()


@pytest.mark.parametrize(
    "transform",
    [
        {"translate": (3, -4)},
        {"scale": (2.1, 1.6), "translate": (0.3, 0.1)},
        {"rotate": 25, "scale": (0.7, 0.7), "translate": (12, 3)},
    ],
)
def test_labels_land_where_napari_shows_them(transform):
    layer = Labels(np.random.default_rng(0).integers(0, 2, (30, 30)), **transform)
    image = Image(np.zeros((20, 24)), scale=(1.2, 1), rotate=-10)
    expected = np.zeros((20, 24), bool)
    for pixel in np.ndindex(20, 24):
        index = np.round(layer.world_to_data(image.data_to_world(pixel))).astype(int)
        expected[pixel] = ((index >= 0) & (index < 30)).all() and layer.data[tuple(index)]
    assert expected.any() and np.array_equal(marks(layer, image), expected)


def test_units_are_converted():
    viewer = ViewerModel()
    image = viewer.add_image(np.zeros((40, 50)), scale=(0.1, 0.1), units="um")
    layer = viewer.add_labels(box((5, 9), (7, 20)).astype(int), scale=(100, 100), units="nm")
    assert np.array_equal(marks(layer, image, viewer), layer.data)


@pytest.mark.parametrize("form", ["bool", "255", "rgb", "rgba", "dask", "multiscale"])
def test_binary_images(form):
    expected = box((5, 9), (7, 20))
    grey = 255 * expected.astype(np.uint8)
    data = {
        "bool": expected,
        "255": grey,
        "rgb": np.dstack([grey, 0 * grey, 0 * grey]),
        "rgba": np.dstack([grey, grey, grey, 0 * grey + 255]),
        "dask": da.from_array(grey, 16),
        "multiscale": [grey, grey[::2, ::2]],
    }[form]
    assert np.array_equal(marks(Image(data)), expected)


def test_a_photograph_is_not_a_mask():
    with pytest.raises(ValueError, match="not a binary image"):
        marks(Image(np.random.default_rng(0).random((40, 50))))


def test_a_mask_of_another_image_is_refused():
    with pytest.raises(ValueError, match=r"\(30, 30\).*\(40, 50\)"):
        marks(Labels(np.ones((30, 30), int)))


@pytest.mark.parametrize("kind", ["rectangle", "polygon"])
def test_filled_shapes(kind):
    assert np.array_equal(marks(Shapes([SQUARE], shape_type=kind)), box((10, 19), (12, 21)))


def test_ellipse():
    layer = Shapes([[[10, 5], [10, 45], [30, 45], [30, 5]]], shape_type="ellipse", edge_width=0)
    found = marks(layer)
    assert found[((ROWS - 20) / 10) ** 2 + ((COLUMNS - 25) / 20) ** 2 <= 1].all()
    assert not found[((ROWS - 20) / 11) ** 2 + ((COLUMNS - 25) / 21) ** 2 >= 1].any()


@pytest.mark.parametrize(("width", "rows"), [(0.1, 1), (1, 1), (4, 4), (7, 7)])
def test_lines_have_their_drawn_width(width, rows):
    found = marks(Shapes([[[20, 5], [20, 40]]], shape_type="line", edge_width=width))
    assert np.array_equal(found.sum(axis=0), [0] * 5 + [rows] * 36 + [0] * 9)


def test_a_path_is_open_and_has_no_gap_at_its_bend():
    found = marks(Shapes([[[5, 5], [30, 5], [30, 40]]], shape_type="path", edge_width=6))
    assert found[32, 4] and found[15, 7] and found[28, 30]
    assert not found[18, 22]


def test_a_shape_beyond_the_frame_is_cut_and_not_clamped():
    found = marks(Shapes([[[-300, 10], [300, 610]]], shape_type="line"))
    assert not found.any()
    found = marks(Shapes([[[-300, -290], [300, 310]]], shape_type="line"))
    assert np.array_equal(found, COLUMNS - ROWS == 10)


def test_shapes_follow_both_transforms():
    image = Image(np.zeros((40, 50)), scale=(2, 2), translate=(100, 0))
    layer = Shapes([SQUARE / 2], scale=(4, 4), translate=(100, 0), edge_width=0.5)
    assert np.array_equal(marks(layer, image), box((10, 19), (12, 21)))


def test_points_are_discs_of_their_size():
    found = marks(Points([[10, 10], [30.4, 20.4]], size=[7, 0.1]))
    expected = np.hypot(ROWS - 10, COLUMNS - 10) <= 3.5
    expected[30, 20] = True
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("view", ["plain", "rolled", "3D"])
def test_a_shape_in_a_stack_stays_on_its_plane(view):
    viewer = ViewerModel()
    image = viewer.add_image(np.zeros((6, 40, 50)), scale=(5, 1, 1))
    layer = viewer.add_shapes([np.insert(SQUARE, 0, 11, axis=1)])
    if view == "rolled":
        viewer.dims.order = (2, 0, 1)
    viewer.dims.ndisplay = 3 if view == "3D" else 2
    expected = np.zeros((6, 40, 50), bool)
    expected[2] = box((10, 19), (12, 21))
    assert np.array_equal(marks(layer, image, viewer), expected)


@pytest.mark.parametrize("layer", [Labels(box((10, 19), (12, 21))), Shapes([SQUARE])])
def test_a_flat_mask_applies_to_every_plane(layer):
    found = marks(layer, Image(np.zeros((2, 3, 40, 50))))
    assert np.array_equal(found, box((10, 19), (12, 21), (2, 3, 40, 50)))


def test_the_sliders_choose_a_plane_of_a_deeper_mask():
    viewer = ViewerModel()
    labels = np.zeros((3, 40, 50), int)
    labels[2, 4, 5] = labels[0, 9, 9] = 1
    flat, stack = viewer.add_image(np.zeros((40, 50))), viewer.add_image(np.zeros((3, 40, 50)))
    layer = viewer.add_labels(labels)
    viewer.dims.set_point(0, 2)
    assert np.array_equal(marks(layer, flat, viewer), labels[2])
    assert np.array_equal(marks(layer, stack, viewer, every_plane=True), [labels.any(0)] * 3)


@pytest.mark.parametrize(
    "layer", [Shapes([SQUARE], rotate=10), Labels(box((10, 19), (12, 21)), translate=(2, 1))]
)
def test_a_window_is_a_crop_of_the_whole(layer):
    mask, window = LayerMask.of(layer, Image(np.zeros((40, 50)))), np.s_[12:30, 15:44]
    assert mask.render(window).any()
    assert np.array_equal(mask.render(window), mask.render()[window])


def test_a_new_mask_for_a_huge_layer_takes_no_memory():
    image = Image(da.zeros((4000, 2048, 2048), dtype=np.uint8, chunks=(1, 2048, 2048)))
    layer = empty_mask_layer(image)
    layer.paint((0, 100, 100), 1)
    assert layer.data.shape == image.data.shape and layer.data[0, 100, 100] == 1
    assert layer.data.nchunks_initialized == 1


def test_sampling_keeps_labels_and_gives_zero_outside():
    labels, one_to_the_left = np.array([[3, 7], [5, 0]]), np.array([[1, 0, 0], [0, 1, -1]])
    sampled = sample_nearest(labels, one_to_the_left, np.s_[0:2, 0:4])
    np.testing.assert_array_equal(sampled, [[0, 3, 7, 0], [0, 5, 0, 0]])
