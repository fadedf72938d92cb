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
