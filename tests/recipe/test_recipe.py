import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import psf
from napari_kreg.recipe import ArrayPSF, GaussianPSF, OpticsPSF, Recipe

# As the first release wrote it. Never edit this file: every later release must open it.
STORED = Path(__file__).parents[1] / "files" / "recipe-v1.json"

RNG = np.random.default_rng(0)
RGBA = (ndimage.gaussian_filter(RNG.random((40, 44, 4)), (2, 2, 0)) * 2000).astype(np.float32)
GREY = RGBA[..., 0] + RNG.normal(0, 5, (40, 44)).astype(np.float32)
LABELS = np.zeros((40, 44), np.uint8)
LABELS[10:14, 8:20], LABELS[25:28, 30:34] = 1, 2
BEAD = np.roll(1000 * psf.gaussian([1, 1], (15, 15)), 2, 0) + 10


def document(**settings):
    return json.dumps({"napari_kreg_recipe": 1, "task": "inpaint", **settings})


def test_version_2_leaves_the_kernel_and_the_bound_automatic_and_version_1_keeps_its_own():
    new, old = Recipe.load(STORED.with_name("recipe-v2.json")), Recipe.load(STORED)
    assert (new.kernel, new.nonnegative, new.noise) == (None, None, "white")
    assert new.run(GREY).settings["kernel"] == "patch-gaussian"
    stored = json.loads(STORED.read_text())
    assert (old.kernel, old.nonnegative) == (stored["kernel"], stored["nonnegative"])


def test_a_stored_recipe_of_version_1_loads_and_runs():
    recipe = Recipe.load(STORED)
    assert recipe.psf == {
        0: GaussianPSF(width=0.3, measure="fwhm", physical=True),
        1: OpticsPSF(
            na=1.2,
            wavelength_nm=520,
            pixel_size_um=(0.2, 0.2),
            refractive_index=1.33,
            confocal=True,
        ),
        2: ArrayPSF(values=[[1, 2, 1]], spacing=0.2, center=True),
    }
    assert recipe.noise == kreg.PoissonGaussian(gain=2, offset=100)
    assert recipe.expert.window_radius == 3
    stored = json.loads(STORED.read_text())
    others = {"psf": 0, "napari_kreg_recipe": 0}
    assert {key: recipe.to_dict()[key] for key in stored} | others == stored | others
    result = recipe.run(RGBA, LABELS)
    assert result.image[..., :3].mean() == pytest.approx(RGBA[..., :3].mean(), rel=0.01)
    np.testing.assert_array_equal(result.image[..., 3], RGBA[..., 3].repeat(2, axis=1))


@pytest.mark.parametrize(
    "settings",
    [
        {"task": "inpaint", "grain": True, "grain_seed": 7, "keep_known": False, "memory": 5e8},
        {"task": "inpaint", "noise": "poisson", "volume": True},
        {"task": "inpaint", "noise": np.array([1.0, 2.0]), "spacing": np.array([1, 2])},
        {"task": "deblur", "psf": BEAD, "noise": np.float32(2)},
        {"task": "deblur", "psf": RNG.random((40, 40))},
        {"task": "deblur", "psf": RNG.random((40, 40), np.float32)},
        {"task": "superresolve", "factor": np.int64(2), "psf": {0: 1.5, 1: (1, 2)}},
    ],
)
def test_saving_loses_nothing(tmp_path, settings):
    Recipe(**settings).save(tmp_path / "recette é.json")
    assert Recipe.load(tmp_path / "recette é.json") == Recipe(**settings)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_recipes_load_as_editors_save_them(encoding, newline):
    text = STORED.read_text().replace("\n", newline)
    assert Recipe.from_json(text.encode(encoding)) == Recipe.load(STORED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document(qualty="best"), 'unknown key "qualty"; did you mean "quality"'),
        (document(self=1), 'unknown key "self"'),
        (document(expert={"flor": 0.1}), 'unknown key "expert.flor"'),
        (document(noise={"gian": 2}), 'unknown key "noise.gian"'),
        (document(task="deblur", psf={"kind": "gaussian", "sigma": 1}), 'unknown key "psf.sigma"'),
        (document(task="deblur", psf={"0": {"kind": "optics", "na": 1}}), '"psf.0.wavelength_nm"'),
        (document(task="deblur", psf="bead.tif"), '"psf" should have a "kind"'),
        (document(task="deblur", psf=[[1, 2], [3]]), "psf"),
        (document(task="deblur"), 'needs a "psf"'),
        (document(task="superresolve", factor=1.5), "factor"),
        (document(task="superresolve", factor=True), "factor"),
        (document(factor=2), '"factor" is a setting of superresolve'),
        (document(quality="great"), "one of 'fast', 'balanced', 'best'"),
        (document(rho="0,5"), '"rho" should be a valid number'),
        (document(rho=float("nan")), '"rho" should be a finite number'),
        (document(memory="plenty"), "500MB"),
        (document(expert={"floor": 2}), "floor"),
        (document(napari_kreg_recipe=99), "upgrade napari-kreg"),
        (document()[:-1] + ', "task": "deblur"}', '"task" twice'),
        (document()[:-1] + ",\n\n}", "not valid JSON at line .* comma"),
        ('{"task": "inpaint"}', "not a recipe"),
        ("// note\n" + document(), "no comments"),
        (document().replace('"', "“"), "straight double quotes"),
        ("", "empty"),
        (document(volume=True, spatial_axes=[-2, -1]), "contradicts"),
        ("[]", "not a recipe"),
        (b'{"task": "\xe9"}', "save it as UTF-8"),
    ],
)
def test_a_fault_is_named_in_one_line(text, message):
    with pytest.raises(ValueError, match=message) as raised:
        Recipe.from_json(text)
    assert "\n" not in str(raised.value)


def test_the_mask_is_selected_then_inverted_then_grown():
    recipe = Recipe(task="inpaint", mask_label=0, mask_invert=True, mask_grow=2)
    disc = np.hypot(*np.mgrid[-2:3, -2:3]) <= 2
    expected = ndimage.binary_dilation(LABELS != 0, disc)
    np.testing.assert_array_equal(recipe.prepare_mask(GREY, LABELS), expected)
    np.testing.assert_array_equal(recipe.prepare_mask(GREY, da.from_array(LABELS, 9)), expected)
    holed = np.where(LABELS, np.nan, GREY)
    np.testing.assert_array_equal(Recipe(task="inpaint", mask_grow=2).prepare_mask(holed), expected)


@pytest.mark.parametrize(
    ("settings", "slices"),
    [({}, 1), ({"volume": True}, 5), ({"volume": True, "spacing": (2, 1, 1)}, 3)],
)
def test_a_mask_grows_along_the_spatial_axes_only(settings, slices):
    mask = np.zeros((9, 9, 9), bool)
    mask[4, 4, 4] = True
    grown = Recipe(task="inpaint", mask_grow=2, **settings).prepare_mask(np.ones((9, 9, 9)), mask)
    assert (grown[:, 4, 4].sum(), grown[4, 4].sum()) == (slices, 5)


def test_psf_widths_follow_units_and_the_factor():
    gaussian = GaussianPSF(width=(0.470964, 0.235482), measure="fwhm", physical=True)
    recipe = Recipe(task="superresolve", factor=2, psf=gaussian, spacing=(0.21, 0.21))
    np.testing.assert_allclose(recipe.psf_array(), psf.gaussian([2 / 1.05, 1 / 1.05]), atol=1e-6)
    optics = recipe.replace(psf=OpticsPSF(na=1, wavelength_nm=500, pixel_size_um=0.2))
    expected = psf.from_optics(na=1, wavelength=0.5, spacing=(0.1, 0.1))
    np.testing.assert_allclose(optics.psf_array(), expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_alpha_is_left_alone(lazy):
    recipe = Recipe(task="inpaint", quality="fast", channel_axis=-1, alpha=True)
    restored = np.asarray(recipe.run(da.from_array(RGBA) if lazy else RGBA, LABELS).image)
    colors = da.from_array(RGBA[..., :3]) if lazy else RGBA[..., :3]
    expected = kreg.inpaint(colors, LABELS, quality="fast", channel_axis=-1).image
    np.testing.assert_array_equal(restored, np.dstack([np.asarray(expected), RGBA[..., 3]]))


def test_grain_is_seeded_and_covers_nan_pixels_too():
    noise = np.random.default_rng(1).normal(100, 5, GREY.shape)
    image, mask = np.where(LABELS == 2, np.nan, noise), LABELS == 1
    recipe = Recipe(task="inpaint", quality="fast", grain=True, grain_seed=3)
    grainy, smooth = (r.run(image, mask).image for r in (recipe, recipe.replace(grain=False)))
    np.testing.assert_array_equal(grainy, recipe.run(image, mask).image)
    assert not np.array_equal(grainy, recipe.replace(grain_seed=4).run(image, mask).image)
    assert set(LABELS[grainy != smooth]) == {1, 2}


@pytest.mark.parametrize(
    "settings",
    [
        {"task": "inpaint", "noise": 3, "expert": kreg.Expert(window_radius=3)},
        {"task": "inpaint", "mask_grow": 1, "noise": kreg.PoissonGaussian(gain=0.1)},
        {"task": "deblur", "psf": GaussianPSF(width=2, measure="fwhm")},
        {"task": "deblur", "psf": {0: OpticsPSF(na=1, wavelength_nm=500, pixel_size_um=0.2)}},
        {
            "task": "superresolve",
            "factor": 2,
            "spacing": 1,
            "psf": ArrayPSF(values=BEAD, spacing=0.4, remove_background=True, center=True),
        },
        {
            "task": "deblur",
            "mask_label": 2,
            "psf": ArrayPSF(values=BEAD, remove_background=True, center=True),
        },
    ],
)
def test_the_python_call_gives_the_same_pixels(settings):
    recipe = Recipe(quality="fast", **settings)
    variables = {"image": GREY, "mask": LABELS, "psf": BEAD}
    exec(recipe.python_call(), variables)
    result = recipe.run(GREY, LABELS)
    np.testing.assert_array_equal(variables["result"].image, result.image)
    assert Recipe.from_dict(result.settings["recipe"]) == recipe
