"""The forms of `noise=`, `strength`, and the noise of a series."""

import json

import dask.array as da
import numpy as np
import pytest
from references import camera, noisy, rms, scene
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg.recipe import Recipe

TRUTH = ndimage.gaussian_filter(scene((96, 128)), 1)
FAST = {"quality": "fast"}


@pytest.mark.parametrize("lazy", [False, True])
def test_a_map_of_sigma_smooths_each_part_as_it_needs(lazy):
    sigmas = np.where(np.arange(128) < 64, 0.005, 0.15) * np.ones((96, 1))
    image = TRUTH + np.random.default_rng(0).normal(0, sigmas)
    given = da.from_array(image, 50) if lazy else image
    mapped = np.asarray(kreg.denoise(given, noise=sigmas, **FAST).image)
    for sigma, part in ((0.005, np.s_[:, :56]), (0.15, np.s_[:, 72:])):
        told = kreg.denoise(image, noise=sigma, **FAST).image
        assert rms(mapped, TRUTH, part) < 1.2 * rms(told, TRUTH, part)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (np.ones((5, 5)), "noise has shape"),
        (-np.ones(TRUTH.shape), "negative"),
        (kreg.PoissonGaussian(gain=[1, 2]), "noise.gain has 2 values"),
        (kreg.PoissonGaussian(shape={"bend": [1]}), "copy it from"),
        ({"gains": 2}, "gain"),
    ],
)
def test_noise_that_cannot_be_meant_is_refused(noise, message):
    with pytest.raises(ValueError, match=message):
        kreg.denoise(TRUTH, noise=noise)


def test_the_figures_of_each_channel_go_round_through_json_and_a_recipe():
    image = np.stack([camera(50 * TRUTH), noisy(TRUTH, 0.05), 3 * camera(20 * TRUTH, seed=2)])
    first = kreg.denoise(image, channel_axis=0, **FAST)
    reported = json.loads(json.dumps(first.settings["noise_model"]))
    assert reported["gain"] == [pytest.approx(2, rel=0.2), None, pytest.approx(6, rel=0.2)]
    recipe = Recipe(task="denoise", channel_axis=0, noise=reported, **FAST)
    for again in (
        kreg.denoise(image, channel_axis=0, noise=reported, **FAST),
        Recipe.from_json(recipe.to_json()).run(image),
    ):
        np.testing.assert_allclose(again.image, first.image, atol=0.02)


@pytest.mark.parametrize(
    "task",
    [
        kreg.denoise,
        lambda a, **k: kreg.deblur(a, 1.0, **k),
        lambda a, **k: kreg.superresolve(a, 2, **k),
    ],
)
def test_more_strength_is_smoother(task):
    image = noisy(TRUTH[:64, :64], 0.05)
    results = [task(image, strength=strength, **FAST).image for strength in (0.5, 1, 2.5)]
    weak, usual, strong = (np.std(ndimage.laplace(result)) for result in results)
    assert weak > usual > strong


@pytest.mark.parametrize("lazy", [False, True])
def test_planes_share_their_noise_until_it_changes(lazy):
    alike = [camera(30 * TRUTH, seed) for seed in range(4)]
    series = np.stack([*alike, 2 * camera(15 * TRUTH) - 100])
    result = kreg.denoise(da.from_array(series, (1, -1, -1)) if lazy else series, **FAST)
    errors = [rms(frame, 60 * TRUTH + 100) for frame in np.asarray(result.image)]
    assert errors[4] < 1.6 * errors[0]
    if not lazy:
        gains = [plane["noise_model"]["gain"] for plane in result.settings["planes"]]
        assert gains == [pytest.approx(gains[0])] * 4 + [pytest.approx(2 * gains[0], rel=0.2)]


@pytest.mark.parametrize("lazy", [False, True])
def test_the_noise_is_measured_on_one_cell_in_a_large_frame(lazy):
    light = np.zeros((900, 900))
    light[400:480, 410:490] = 500 * TRUTH[:80, :80] * np.outer(*[np.hanning(80)] * 2)
    counts = camera(light)
    found = kreg.inpaint(da.from_array(counts, 300) if lazy else counts).settings
    assert found["noise_model"]["gain"] == pytest.approx(2, rel=0.25)


def test_less_strength_lets_an_even_share_of_the_noise_back():
    image = noisy(TRUTH[:64, :64], 0.05)
    usual, weak = (kreg.denoise(image, strength=s, **FAST).image for s in (1, 0.5))
    np.testing.assert_allclose(weak - usual, 0.3 * (image - usual), atol=2e-3)


@pytest.mark.parametrize(
    "absurd",
    [
        {"noise": 1e300},
        {"noise": kreg.PoissonGaussian(gain=1e300)},
        {"noise": np.full((32, 32), 1e30)},
        {"strength": 1e300},
    ],
)
def test_figures_far_beyond_the_image_are_refused(absurd):
    with pytest.raises(ValueError, match=f"^{next(iter(absurd))} .*image's"):
        kreg.denoise(noisy(TRUTH[:32, :32], 0.05), **absurd, **FAST)


@pytest.mark.filterwarnings("error::UserWarning")
def test_noise_that_cannot_be_measured_is_not_taken_for_none():
    image = noisy(TRUTH[:48, :48], 0.05)
    mask = np.ones(image.shape, bool)
    mask[::12, ::12] = False
    with pytest.warns(UserWarning, match="to measure its noise"):
        settings = kreg.denoise(image, mask=mask, **FAST).settings
    assert settings["noise"] > 0.02 and "not be measured" in settings["noise_description"]
    assert kreg.inpaint(image, mask, **FAST).settings["noise"] == 0
