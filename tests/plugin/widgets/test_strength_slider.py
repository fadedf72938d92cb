import numpy as np
from references import noisy

import napari_kreg as kreg
from napari_kreg.recipe import Recipe


def test_the_slider_is_in_plain_sight_and_sets_the_strength(
    viewer, open_panel, run, scene, tmp_path
):
    image = noisy(scene, 0.1 * np.ptp(scene))
    viewer.add_image(image)
    panel = open_panel("Denoise")
    assert panel.strength.native.isVisible()
    assert "strength" not in panel.recipe().to_dict()
    panel.strength.value = 0.5
    expected = kreg.denoise(image, quality="fast", strength=0.5).image
    np.testing.assert_array_equal(run(panel).data, expected)
    Recipe(task="denoise", strength=4.5).save(tmp_path / "strong.json")
    panel.load_recipe(tmp_path / "strong.json")
    assert panel.recipe().strength == 4.5


def test_a_reported_noise_model_survives_the_panel(viewer, open_panel, scene, tmp_path):
    viewer.add_image(scene)
    shape = {"bend": [[0.0, 1.0], [1.0, 0.5]]}
    noise = kreg.PoissonGaussian([2.0, None], [100.0, None], [1.5, None], 98.0, shape)
    Recipe(task="denoise", noise=noise).save(tmp_path / "noise.json")
    panel = open_panel("Denoise")
    panel.load_recipe(tmp_path / "noise.json")
    assert panel.recipe().noise == Recipe.load(tmp_path / "noise.json").noise
