"""Counts from a camera, across several decades, with the defaults."""

import warnings

import dask.array as da
import numpy as np
import pytest
from references import camera, rms, scattered, scene
from scipy import ndimage
from skimage import data

import napari_kreg as kreg
from napari_kreg import psf as psfs

SCENE = 10 + 300 * scene((144, 144)).astype(float) ** 2
GAPS = np.zeros(SCENE.shape, bool)
GAPS[::12] = GAPS[1::12] = GAPS[:, 100:104] = True

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def blurred(truth, sigma=1.5):
    return ndimage.gaussian_filter(truth, sigma)


def photons(counts):
    return (counts - 100) / 2


TASKS = {
    "inpaint": lambda truth, **options: kreg.inpaint(camera(truth), GAPS, **options),
    "denoise": lambda truth, **options: kreg.inpaint(camera(truth), keep_known=False, **options),
    "deblur": lambda truth, **options: kreg.deblur(camera(blurred(truth)), 1.5, **options),
    "superresolve": lambda truth, **options: kreg.superresolve(
        camera(blurred(truth)[::2, ::2]), 2, 1.5, align="corner", **options
    ),
}


@pytest.mark.parametrize(
    ("task", "options"),
    [
        *((task, {}) for task in TASKS),
        ("deblur", {"quality": "fast"}),
        ("deblur", {"kernel": "nlm", "max_iter": 100}),
        ("deblur", {"memory": "22MB"}),
    ],
)
def test_bright_beads_change_nothing_far_from_them(task, options):
    with_beads = SCENE.copy()
    with_beads[10:40:10, 10:130:10] += 3e5
    far = GAPS * (np.arange(144)[:, None] > 70) if task == "inpaint" else np.s_[70:]
    plain, lit = (photons(TASKS[task](truth, **options).image) for truth in (SCENE, with_beads))
    assert rms(lit, SCENE, far) < 1.1 * rms(plain, SCENE, far)


@pytest.mark.parametrize("depth", [None, 14])
def test_dim_spots_beside_beads_get_sharper_and_keep_their_light(depth):
    truth = np.full((depth or 1, 96, 96), 10.0)
    middle, spots = len(truth) // 2, [(60, 20), (60, 48), (60, 76), (80, 34), (80, 62)]
    truth[middle, 15:35:15, 12:90:18] += 6e5
    for spot in spots:
        truth[middle, *spot] += 4000 if depth else 1000
    sigma = (1.2 * bool(depth), 1.5, 1.5)
    image = camera(blurred(truth, sigma))
    result = photons(kreg.deblur(image, sigma).image)
    light = [(result[:, y - 6 : y + 7, x - 6 : x + 7] - 10).sum() for y, x in spots]
    peaks = [[one[middle, *spot] - 10 for spot in spots] for one in (result, photons(image))]
    assert np.mean(light) == pytest.approx(4000 if depth else 1000, rel=0.1)
    assert np.mean(peaks[0]) > 2.5 * np.mean(peaks[1])
    assert result.min() > -5


@pytest.mark.parametrize("seed", range(3))
def test_no_dim_spot_grows_a_false_peak(seed):
    rng, steps = np.random.default_rng(seed), np.arange(224)
    truth = np.full((224, 224), 20.0)
    truth[20, 20:204:40] += 1e5
    for centre in np.mgrid[60:204:24, 20:204:24].reshape(2, -1).T + rng.uniform(-0.5, 0.5, (48, 2)):
        spot = np.outer(*np.exp(-np.square(steps - centre[:, None])))
        truth += 300 * spot / spot.sum()
    result = photons(kreg.deblur(camera(blurred(truth, 1.5), seed=seed), 1.5).image)
    assert result[44:].max() - 20 < 0.6 * (truth[44:].max() - 20)


@pytest.mark.parametrize("task", ["deblur", "superresolve", "denoise"])
def test_the_light_in_every_block_is_kept(task):
    result = photons(TASKS[task](SCENE).image)
    found, true = (image.reshape(4, 36, 4, 36).sum(axis=(1, 3)) for image in (result, SCENE))
    np.testing.assert_allclose(found, true, rtol=0.03)


def test_a_bound_adds_no_light():
    truth = 5000.0 * np.pad(scattered((80, 80), 0.003), 8)
    image = np.random.default_rng(0).poisson(blurred(truth, 2)).astype(float)
    bounded, free = (kreg.deblur(image, 2, nonnegative=b).image for b in (True, False))
    assert free.min() < bounded.min() == 0
    assert bounded.sum() == pytest.approx(image.sum(), rel=0.02)


def test_photon_data_stays_above_its_dark_level_and_other_data_is_free():
    result = TASKS["deblur"](SCENE - 10)
    assert result.settings["noise_kind"] == "photon"
    assert result.settings["dark_level"] == pytest.approx(99, abs=3)
    assert result.image.min() >= result.settings["dark_level"] - 1e-3
    assert "photon noise with a gain of" in result.settings["noise_description"]

    heights = blurred(SCENE) - 150 + np.random.default_rng(0).normal(0, 3, SCENE.shape)
    found, told = (kreg.deblur(heights, 1.5, noise=noise) for noise in (None, "white"))
    assert (found.settings["noise_kind"], found.settings["dark_level"]) == ("white", None)
    np.testing.assert_array_equal(found.image, told.image)


def test_each_channel_has_its_own_kind_of_noise():
    heights = blurred(SCENE) + np.random.default_rng(0).normal(0, 3, SCENE.shape)
    image = np.stack([camera(blurred(SCENE)), heights])
    for result in (
        kreg.deblur(image, 1.5, channel_axis=0),
        kreg.inpaint(image, GAPS, channel_axis=0),
    ):
        assert result.settings["noise_kind"] == ["photon", "white"]
        assert rms(photons(result.image[0]), SCENE) < 1.01 * rms(photons(image[0]), SCENE)
        assert rms(result.image[1], SCENE) < 1.01 * rms(image[1], SCENE)


@pytest.mark.parametrize(
    "restore", [lambda x: kreg.deblur(x, 1.5), lambda x: kreg.inpaint(x, GAPS)]
)
def test_the_units_of_photon_data_do_not_matter(restore):
    image = camera(blurred(SCENE)).astype(float)
    plain, moved = restore(image).image, restore(0.013 * image - 40).image
    assert rms((moved + 40) / 0.013, plain) < 1e-3 * np.ptp(image)


def test_noise_that_a_shift_has_correlated_is_not_taken_for_detail():
    image, truth = (
        ndimage.shift(one, 0.5, order=1, mode="nearest") for one in (camera(blurred(SCENE)), SCENE)
    )
    result = kreg.deblur(image, 1.5)
    assert result.settings["noise_correlated"]
    assert "correlated" in result.settings["noise_description"]
    assert rms(photons(result.image), truth) < 0.7 * rms(photons(image), truth)


@pytest.mark.parametrize("width", [0.8, 1.2])
def test_noise_that_was_filtered_like_the_image_is_not_taken_for_detail(width):
    rng, truth = np.random.default_rng(0), np.pad(SCENE[:64, :64], 48, constant_values=10)
    image = blurred(truth) + blurred(rng.normal(0, 40, truth.shape), width)
    image += rng.normal(0, 1, truth.shape)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Unless the image was filtered")
        result = kreg.deblur(image, 1.5)
    assert result.settings["noise_correlated"]
    assert rms(result.image, truth) < rms(image, truth)


@pytest.mark.parametrize("width", [3, 4.5])
def test_texture_under_too_wide_a_psf_is_not_smoothed_away_in_silence(width):
    texture = data.gravel()[:256, :256].astype(float)
    image = blurred(texture, 2) + np.random.default_rng(0).normal(0, 1, texture.shape)
    with pytest.warns(UserWarning, match="the PSF is too wide"):
        kreg.deblur(image, width, quality="fast")
    assert not kreg.deblur(image, 2, quality="fast").settings["noise_correlated"]


@pytest.mark.parametrize("width", [1, 2.5])
def test_texture_without_noise_draws_no_warning_under_its_own_psf(width):
    texture = data.gravel()[:256, :256].astype(float)
    image = blurred(texture, width)
    assert rms(kreg.deblur(image, width, quality="fast").image, texture) < 0.6 * rms(image, texture)


@pytest.mark.parametrize("mean", [0.2, 0.6, 3])
def test_integer_fills_keep_the_mean_on_every_run_and_in_any_tile(mean):
    counts = np.random.default_rng(0).poisson(mean, GAPS.shape).astype(np.uint8)
    filled = kreg.inpaint(counts, GAPS).image
    assert filled[GAPS].mean() == pytest.approx(counts[~GAPS].mean(), rel=0.12)
    np.testing.assert_array_equal(filled, kreg.inpaint(counts, GAPS).image)
    assert np.mean(filled != kreg.inpaint(counts, GAPS, memory="18MB").image) < 0.01


def test_gaps_across_five_decades_are_filled_within_the_photon_noise():
    distance = np.hypot(*(np.indices((128, 128)) - 50.0))
    truth = 2 + 1e6 / (1 + (distance / 4) ** 2) ** 2
    gaps = np.zeros(truth.shape, bool)
    gaps[72:80] = gaps[:, 90:96] = True
    error = photons(kreg.inpaint(camera(truth), gaps).image) - truth
    assert rms(error / np.sqrt(truth), 0, gaps) < 1


def test_saturated_pixels_do_not_ring():
    distance = np.hypot(*(np.indices((96, 96)) - 48.0))
    truth = 200 + 200 * scene((96, 96)) + 8000 * np.exp(-0.5 * (distance / 3) ** 2)
    result = photons(kreg.deblur(np.minimum(camera(blurred(truth)), 4095), 1.5).image)
    around = (distance > 6) & (distance < 16)
    assert (result / truth)[around].min() > 0.75
    assert result[distance < 3].min() > photons(4095)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_psf_that_is_too_wide_is_reported_and_survived(lazy):
    image = camera(blurred(10 * SCENE, 0.7))
    with pytest.warns(UserWarning, match=r"too wide.*σ of (0\.\d+|1(\.[0-6])?) px") as caught:
        result = kreg.deblur(da.from_array(image) if lazy else image, 2.0)
        restored = np.asarray(result.image)
    assert [warning.filename for warning in caught] == [__file__]
    assert rms(photons(restored), 10 * SCENE) < 2 * rms(photons(image), 10 * SCENE)
    assert np.ptp(restored) < 1.1 * np.ptp(image)
    kreg.deblur(image, 2.0 * result.settings["psf_width_used"][1], quality="fast")


def test_a_psf_that_is_too_deep_is_told_from_one_that_is_too_wide():
    truth = 20 + 1e5 * scattered((24, 64, 64), 0.001)
    image = camera(blurred(truth, (0.7, 1.3, 1.3)))
    with pytest.warns(UserWarning, match="in depth") as caught:
        kreg.deblur(image, (2, 1.3, 1.3), quality="fast", max_iter=5)
    assert "in the plane" not in str(caught[0].message)


@pytest.mark.parametrize("sigma", [0.8, 1.5, 3])
@pytest.mark.parametrize("flaw", ["none", "beads", "hot pixels", "saturation", "shift"])
def test_the_right_psf_gives_no_warning(sigma, flaw):
    truth = 10 * SCENE + (flaw == "beads") * 1e7 * scattered(SCENE.shape, 3e-4)
    image = camera(blurred(truth, sigma)) + (flaw == "hot pixels") * 3e4 * scattered(
        SCENE.shape, 2e-4
    )
    if flaw == "saturation":
        image = np.minimum(image, 5000)
    if flaw == "shift":
        image = ndimage.shift(image, 0.5, order=1, mode="nearest")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kreg.deblur(image, sigma, quality="fast", max_iter=1)
    assert not caught


def test_a_psf_centred_between_pixels_is_reported_until_it_is_centred():
    taps = np.exp(-0.5 * ((np.arange(16) - 7.5) / 1.5) ** 2)
    image, psf = camera(blurred(SCENE[:48, :48])), np.outer(taps, taps)
    with pytest.warns(UserWarning, match="between pixels"):
        kreg.deblur(image, psf, quality="fast")
    kreg.deblur(image, psfs.center(psf), quality="fast")


def test_a_background_cut_off_at_the_black_level_does_not_pass_for_an_image_without_noise():
    places = np.indices((6, 40, 40)).T
    light = 500 * np.exp(-np.square((places - (3, 20, 20)) / (3, 5, 5)).sum(axis=-1)).T
    counts = np.rint(camera(light) - 130).clip(0)
    result = kreg.deblur(counts, (0.7, 0.8, 0.8), quality="fast")
    assert result.converged
    assert 5 < result.settings["noise"] < 60
    assert result.image.min() > -0.01


@pytest.mark.parametrize("task", ["deblur", "denoise"])
def test_photon_noise_is_found_on_a_background_of_exact_zeros(task):
    truth = SCENE * (np.hypot(*(np.indices(SCENE.shape) - 72)) < 60)
    light = ndimage.gaussian_filter(truth, 0.8) if task == "deblur" else truth
    counts = np.random.default_rng(0).poisson(light)
    result = kreg.deblur(counts, 0.8) if task == "deblur" else kreg.denoise(counts)
    assert result.settings["noise_model"]["gain"] == pytest.approx(1, rel=0.35)
    assert rms(result.image, truth) < 0.7 * rms(counts, truth)


def test_noise_that_outgrows_that_of_photons_is_not_sharpened_into_hatching():
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.normal(size=(200, 200)), 9)
    truth = 1500 * (field / field.std() + 0.3).clip(0) ** 2
    light = ndimage.gaussian_filter(truth, 1.0)
    counts = np.rint(rng.poisson(light) * rng.normal(1, 0.03, light.shape))
    result = kreg.deblur(counts, 1.0)
    assert result.image.min() > -0.01
    assert rms(result.image, truth) < 0.55 * rms(counts, truth)
