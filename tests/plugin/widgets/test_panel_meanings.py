import numpy as np
import pytest
from napari.layers import Labels
from qtpy.QtWidgets import QFileDialog
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import analysis
from napari_kreg.recipe import Recipe

ROWS, COLUMNS = np.indices((48, 56))
DISC = np.hypot(ROWS - 24, COLUMNS - 28) < 12


@pytest.mark.parametrize("name", ["Inpaint", "Restore"])
def test_a_shadow_is_lifted(viewer, open_panel, settled, press, scene, name):
    shadow = 1 - 0.4 * ndimage.gaussian_filter(1.0 * (np.hypot(ROWS - 24, COLUMNS - 28) < 7), 1.5)
    dimmed = (scene + 2000) * shadow
    viewer.add_image(dimmed)
    mask = viewer.add_labels(DISC * (COLUMNS < 30), name="dust")
    panel = open_panel(name)
    settled(panel)
    for task, tick in getattr(panel, "steps", {}).items():
        tick.value = task == "inpaint"
    panel.masked.value, panel.preview.value = "dimmed", True
    settled(panel)
    mask.data_setitem(np.nonzero(DISC), 1)
    assert np.abs(settled(panel).data - scene - 2000).max() < 250
    (result,) = press(panel)
    assert "Lifted a shadow from" in panel.status.value
    expected = kreg.inpaint(dimmed, DISC, masked="dimmed", quality=panel.recipe().quality)
    assert np.array_equal(result.data, expected.image)


def test_found_saturation_is_a_lower_bound(viewer, open_panel, press, run, settled):
    star = 60 + 600 * np.exp(-((ROWS - 24) ** 2 + (COLUMNS - 28) ** 2) / 30)
    clipped = np.random.default_rng(0).normal(star, 1).clip(0, 255).astype(np.uint8)
    viewer.add_image(np.stack([clipped] * 2), channel_axis=0)
    panel = open_panel("Inpaint")
    panel._defects.saturated.value = True
    press(panel, panel.find_defects)
    panel._mask.new.native.click()
    settled(panel)
    panel.mask.value.paint((6, 6), 1)
    assert settled(panel).data[24, 28] > 400
    results = press(panel)
    assert len(results) == 2, panel.status.value
    for result in results:
        assert result.data[clipped == 255].min() >= 255 and result.data[24, 28] > 400
        assert abs(result.data[6, 6] - 60) < 5
    assert press(panel, panel.check) == [] and "only for hidden pixels" in panel.status.value


def test_labels_come_back_as_labels(viewer, open_panel, run, settled, hole, tmp_path):
    classes = np.where(COLUMNS < 25, 3, 900).astype(np.uint16)
    source = viewer.add_labels(np.where(hole, 0, classes), name="cells", scale=(2, 2))
    panel = open_panel("Inpaint")
    assert panel.image.value is source and panel.mask.value is None
    panel._mask.new.native.click()
    panel.mask.value.data_setitem(np.nonzero(hole), 1)
    assert isinstance(settled(panel), Labels)
    result = run(panel)
    assert isinstance(result, Labels) and tuple(result.scale) == (2, 2) and not source.visible
    assert np.array_equal(result.data, classes) and result not in panel.mask.choices
    panel.save_result(tmp_path / "cells.ome.tif")
    settled(panel)
    assert np.array_equal(kreg.read(tmp_path / "cells.ome.tif"), classes)


def test_an_image_of_classes_draws_a_hint(viewer, open_panel, run, hole):
    viewer.add_image(np.where(COLUMNS < 25, 3, 200).astype(np.uint8))
    viewer.add_labels(hole, name="damage")
    panel = open_panel("Inpaint")
    run(panel)
    assert "untick “Blend values”" in panel.status.value
    panel.blend.value = False
    assert np.unique(run(panel).data).tolist() == [3, 200]


@pytest.mark.parametrize("name", ["Denoise", "Restore"])
def test_only_the_region_changes(viewer, open_panel, press, run, settled, scene, name):
    noisy = scene + np.random.default_rng(0).normal(0, 30, scene.shape)
    viewer.add_image(noisy)
    region = viewer.add_shapes()
    panel = open_panel(name)
    panel.region.value = region
    settled(panel)
    assert panel.mask.value is None
    assert press(panel) == [] and "The region covers nothing" in panel.status.value
    panel.preview.value = True
    for corners in ([(10, 10), (20, 30)], [(30, 40), (40, 50)]):
        region.add_rectangles([corners], edge_width=0)
        assert (settled(panel).data != noisy)[corners[0][0] + 3, corners[0][1] + 3]
    changed = run(panel).data != noisy
    assert changed[11:20, 11:30].all() and not changed[:9].any() and not changed[22:28].any()
    assert "region is not part" in panel.for_folder()[1]


def test_an_estimated_flat_field(viewer, open_panel, press, run, settled, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    specimen = 1 + 2 * ndimage.gaussian_filter(rng.normal(size=(16, 48, 56)), (0, 3, 3))
    tiles = rng.poisson(np.linspace(500, 1000, 56) * specimen.clip(0.1))
    viewer.add_image(tiles.astype(np.uint16), name="tiles", scale=(1, 2, 2))
    panel = open_panel("Restore")
    settled(panel)
    for task, tick in panel.steps.items():
        tick.value = task == "flat-field"
    panel._flat.estimate.value, panel.scope.value = True, "this plane"
    (flat,) = press(panel, panel._flat.show)
    assert np.allclose(flat.data, kreg.estimate_flat_field(tiles.astype(np.uint16)).image)
    assert tuple(flat.scale) == (2, 2) and panel.image.value.name == "tiles"
    result = run(panel).data
    assert result.shape == (1, 48, 56) and np.std(np.log(result / specimen[7])) < 0.1
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "flat.tif"), ""))
    press(panel, panel._flat.save)
    panel.save_recipe(tmp_path / "steps.json")
    panel._flat.estimate.value, panel._flat.flat.value = False, tmp_path / "flat.tif"
    assert np.allclose(run(panel).data, result)
    panel.load_recipe(tmp_path / "steps.json")
    assert panel._flat.estimate.value


@pytest.mark.parametrize("name", ["Inpaint", "Restore"])
def test_a_recipe_keeps_what_the_wand_learnt(viewer, open_panel, press, settled, tmp_path, name):
    def slide(row, seed):
        image = np.random.default_rng(seed).normal((230, 190, 210), 2, (64, 80, 3))
        image[row : row + 4, 10:70] = (20, 140, 90)
        return image.astype(np.uint8)

    viewer.add_image(slide(20, 0), rgb=True)
    panel, path, other = open_panel(name), tmp_path / "pen.json", slide(45, 1)
    settled(panel)
    panel._wand.click((21, 40))
    settled(panel)
    assert "press “Select all like it”" in panel.for_folder()[1]
    press(panel, panel.select_alike)
    panel.save_recipe(path)
    assert Recipe.load(path) == panel.for_folder()[0]
    kreg.write(tmp_path / "other.png", other)
    assert np.min(Recipe.load(path).run(tmp_path / "other.png").image) > 170

    viewer.layers.clear()
    viewer.add_image(other, rgb=True)
    panel.load_recipe(path)
    settled(panel)
    expected = analysis.select(other, [(46, 40)], channel_axis=-1)
    assert np.array_equal(panel.mask.value.data > 0, expected), panel.status.value
    assert Recipe.load(path) == panel.for_folder()[0]
