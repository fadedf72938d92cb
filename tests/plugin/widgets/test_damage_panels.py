import numpy as np
import pytest

import napari_kreg as kreg
from napari_kreg.plugin import samples
from napari_kreg.plugin.widgets.deblur import DeblurWidget
from napari_kreg.plugin.widgets.destripe import HORIZONTAL, VERTICAL, DestripeWidget
from napari_kreg.plugin.widgets.forms.beads import BeadsForm


def test_the_stripes_direction_is_that_on_the_screen(viewer, scene, run, tmp_path):
    rng = np.random.default_rng(0)
    image = scene + rng.normal(0, 2, scene.shape) + rng.normal(0, 40, (len(scene), 1))
    viewer.add_image(image)
    panel = DestripeWidget(viewer)
    viewer.window.add_dock_widget(panel)
    panel.along.value = HORIZONTAL
    np.testing.assert_array_equal(run(panel).data, kreg.destripe(image, along=1).image)
    assert "Removed offsets" in panel.details.value
    panel.save_recipe(tmp_path / "recipe.json")
    viewer.dims.order = (1, 0)
    panel.load_recipe(tmp_path / "recipe.json")
    assert panel.along.value == VERTICAL
    assert panel.recipe().along == -1


def test_edited_beads_become_the_blur(viewer, press):
    ((image, look, _),) = samples.bead_field()
    viewer.add_image(image, **look)
    panel = DeblurWidget(viewer)
    viewer.window.add_dock_widget(panel)
    form = BeadsForm(panel, panel._psf)
    assert not press(panel, form.average)
    assert "press Find beads" in panel.status.value

    form.na.value = "1.2"
    points, measured = press(panel, form.find)
    assert panel.psf.value is measured
    assert measured.scale == pytest.approx(look["scale"])
    np.testing.assert_allclose(points.data, kreg.psf.find_beads(image))
    assert form.widths.value.count("in theory") == 3

    points.data = points.data[:2]
    (again,) = press(panel, form.average)
    assert panel.psf.value is again
    np.testing.assert_allclose(again.data, kreg.psf.from_beads(image, centers=points.data), 1e-6)
