import numpy as np
import pytest
from qtpy.QtWidgets import QApplication, QFileDialog, QPushButton

import napari_kreg as kreg
from napari_kreg import psf
from napari_kreg.recipe import ArrayPSF, GaussianPSF, OpticsPSF, Recipe

AXES = {"spatial_axes": (-2, -1), "channel_axis": -3, "spacing": (0.2, 0.2)}
BEAD = ArrayPSF(values=psf.gaussian([1, 2]), spacing=(0.1, 0.1), center=True)
RECIPES = {
    "Inpaint": Recipe(
        task="inpaint",
        quality="best",
        keep_known=False,
        mask_label=3,
        mask_invert=True,
        mask_grow=1.5,
        noise=(2.5, 1e-7),
        grain=True,
        grain_seed=7,
        kernel="bilateral",
        solver="gcrot",
        rho=0.123456789,
        max_iter=5000,
        expert=kreg.Expert(patch_radius=2, guide_iterations=0),
        memory="500MB",
        **AXES,
    ),
    "Deblur": Recipe(
        task="deblur",
        psf={0: OpticsPSF(na=0.8, wavelength_nm=610, pixel_size_um=0.3, confocal=True), 1: BEAD},
        boundary="wrap",
        noise=kreg.PoissonGaussian(gain=2.0),
        nonnegative=True,
        **AXES,
    ),
    "Super-resolve": Recipe(
        task="superresolve",
        factor=(2, 3),
        psf=GaussianPSF(width=(0.3, 0.4), measure="fwhm", physical=True),
        align="corner",
        memory=10**9,
        **AXES,
    ),
}


def click(panel, text):
    (button,) = [b for b in panel.native.findChildren(QPushButton) if b.text() == text]
    button.click()


@pytest.fixture
def recipe_path(tmp_path, monkeypatch):
    """The file that the user picks in either dialog."""
    path = tmp_path / "my recipe.json"
    for dialog in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), ""))
    return path


@pytest.mark.parametrize("name", RECIPES)
def test_every_setting_survives_loading_and_saving(viewer, open_panel, recipe_path, hole, name):
    viewer.add_image(np.ones((2, *hole.shape)), scale=(1, 0.2, 0.2))
    panel = open_panel(name)
    panel.mask.value = viewer.add_labels(hole, scale=(0.2, 0.2))
    RECIPES[name].save(recipe_path)
    click(panel, "Load…")
    assert panel.status.value.startswith("Loaded my recipe.json.")
    assert ("pixel size" in panel.status.value) == (name == "Deblur")
    recipe_path.unlink()
    click(panel, "Save…")
    by_name = {"spatial_axes": "YX", "spacing": None, "fallback_spacing": (0.2, 0.2)}
    assert Recipe.load(recipe_path) == RECIPES[name].replace(**by_name)
    click(panel, "Load…")
    assert panel.recipe() == RECIPES[name]


@pytest.mark.parametrize("name", RECIPES)
def test_the_recipe_and_the_copied_call_give_the_panel_s_pixels(
    viewer, open_panel, run, recipe_path, scene, hole, name
):
    viewer.add_image(scene, scale=(0.3, 0.2))
    panel = open_panel(name)
    panel.mask.value = viewer.add_labels(hole, scale=(0.3, 0.2))
    panel._mask.grow.value = 1 if name == "Inpaint" else 0
    pixels = run(panel).data
    click(panel, "Save…")
    assert np.array_equal(Recipe.load(recipe_path).run(scene, hole).image, pixels)
    click(panel, "Copy Python call")
    variables = {"image": scene, "mask": hole}
    exec(QApplication.clipboard().text(), variables)
    assert np.array_equal(variables["result"].image, pixels)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (RECIPES["Deblur"].to_json(), "Deblur panel"),
        ('{"napari_kreg_recipe": 1, "task": "inpaint", "qualty": "fast"}', "qualty"),
        ("{", "not valid JSON"),
    ],
    ids=["other task", "unknown key", "truncated"],
)
def test_a_recipe_that_does_not_fit_is_explained(open_panel, recipe_path, text, words):
    recipe_path.write_text(text)
    panel = open_panel("Inpaint")
    click(panel, "Load…")
    assert words in panel.status.value
