import numpy as np
import pytest
from references import noisy

import napari_kreg as kreg
from napari_kreg.plugin.layers.selection import VOLUME


@pytest.fixture
def movie(scene):
    return noisy(np.stack([scene[:32, t : t + 32] for t in range(5)]), 60)


def test_the_tick_is_offered_for_time_and_sets_the_axis(viewer, open_panel, run, movie, tmp_path):
    layer = viewer.add_image(movie, axis_labels=("z", "y", "x"))
    panel = open_panel("Denoise")
    assert not panel.use_frames.native.isVisible()
    panel.image.value = layer = viewer.add_image(movie, axis_labels=("t", "y", "x"))
    assert panel.use_frames.native.isVisible()
    assert panel.recipe().time_axis is None
    panel.use_frames.value = True
    expected = kreg.denoise(layer.data, time_axis=0, quality="fast").image
    np.testing.assert_array_equal(run(panel).data, expected)

    panel.save_recipe(tmp_path / "recipe.json")
    panel.scope.value = VOLUME
    assert not panel.use_frames.native.isVisible()
    assert panel.recipe().time_axis is None
    panel.use_frames.value = False
    panel.load_recipe(tmp_path / "recipe.json")
    assert panel.recipe().time_axis == -3


def test_the_preview_uses_the_neighbours_too(viewer, open_panel, qtbot, movie):
    viewer.add_image(movie, name="movie", axis_labels=("t", "y", "x"))
    viewer.dims.set_current_step(0, 1)
    panel = open_panel("Denoise")
    panel.use_frames.value = panel.preview.value = True
    qtbot.waitUntil(lambda: "movie preview" in viewer.layers, timeout=600_000)
    expected = kreg.denoise(movie, time_axis=0, quality="fast").image[1:2]
    np.testing.assert_array_equal(viewer.layers["movie preview"].data, expected)
