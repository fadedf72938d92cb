import dask.array as da
import numpy as np
import pytest
from references import camera, noisy, psnr, rms, scene
from skimage import data, restoration

import napari_kreg as kreg
from napari_kreg.method.options import QUALITIES
from napari_kreg.recipe import Recipe

TRUTH = (data.camera()[100:228, 200:328] / 255).astype(np.float32)


def test_each_quality_beats_non_local_means_that_was_tuned_on_the_truth():
    image = noisy(TRUTH, 0.1)
    tuned = (restoration.denoise_nl_means(image, 5, 8, h, sigma=0.1) for h in (0.04, 0.06, 0.08))
    rival = max(psnr(one, TRUTH) for one in tuned)
    fast, balanced, best = (psnr(kreg.denoise(image, quality=q).image, TRUTH) for q in QUALITIES)
    assert rival + 0.6 < fast < balanced < best + 0.05


@pytest.mark.parametrize("peak", [8, 30, 1000])
def test_photon_noise_is_found_and_the_light_is_kept(peak):
    truth = peak * scene((96, 96)) ** 2
    counts = np.rint(camera(truth)).astype(np.uint16)
    result = kreg.denoise(counts)
    light = (result.image - 100) / 2
    assert (result.image.dtype, result.settings["noise_kind"]) == (np.float32, "photon")
    assert rms(light, truth) < 0.55 * rms((counts - 100.0) / 2, truth)
    assert light.mean() == pytest.approx(counts.mean() / 2 - 50, rel=0.015)


def test_colours_gain_from_each_other_whatever_their_units():
    truth = data.astronaut()[80:176, 170:266] / 255
    image, units = noisy(truth, 0.08), np.array([1, 1000, 0.01])
    together = kreg.denoise(image * units, channel_axis=-1).image / units
    apart = kreg.denoise(image, spatial_axes=(0, 1)).image
    assert psnr(together, truth) > psnr(apart, truth) + 0.8


def test_a_volume_gains_from_its_neighbouring_slices():
    truth = scene((12, 40, 40))
    image = noisy(truth, 0.15)
    planes, volume = (kreg.denoise(image, spatial_axes=a).image for a in ((1, 2), (0, 1, 2)))
    assert psnr(volume, truth) > psnr(planes, truth) + 1


@pytest.mark.parametrize("share", [0.05, 0.6])
def test_missing_pixels_are_filled(share):
    mask = np.random.default_rng(0).random(TRUTH.shape) < share
    result = kreg.denoise(np.where(mask, 1e6, noisy(TRUTH, 0.05)), mask=mask)
    assert rms(result.image, TRUTH, ~mask) < 0.035
    assert rms(result.image, TRUTH, mask) < 0.06


def test_an_image_without_noise_is_left_alone():
    image = np.pad(np.ones((9, 9)), 20)
    np.testing.assert_allclose(kreg.denoise(image).image, image, atol=1e-3)


def test_lazy_tiles_and_recipes_agree_with_the_function():
    image = noisy(scene((200, 300)), 0.05)
    whole = kreg.denoise(image, quality="fast").image
    recipe = Recipe.from_json(Recipe(task="denoise", quality="fast").to_json())
    np.testing.assert_array_equal(recipe.run(image).image, whole)
    lazy = recipe.replace(memory="20MB").run(da.from_array(image, 64)).image
    assert lazy.npartitions > 1
    assert rms(lazy.compute(), whole) < 0.002
