"""Dim samples on a dark ground, where most pixels get no photon."""

import warnings

import dask.array as da
import numpy as np
import pytest
from references import rms
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.noise import Sample, find_model
from napari_kreg.instrument.psf_verdict import judge, passed_power

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Y, X = np.indices((128, 128))
DISC = ndimage.gaussian_filter(1.0 * (np.hypot(Y - 60, X - 50) < 28), 1.5)
FIBRES = np.exp(-((Y - 30 - 20 * np.sin(X / 25)) ** 2) / 2) + np.exp(-((X - 0.6 * Y - 30) ** 2) / 3)
SPOTS = sum(
    np.exp(-((Y - y) ** 2 + (X - x) ** 2) / 2)
    for y, x in np.random.default_rng(0).uniform(8, 120, (25, 2))
)
SCENES = {"disc": DISC, "fibres": FIBRES, "spots": SPOTS}


def counted(light, rng):
    return rng.poisson(light).astype(np.uint16)


def pulses(light, rng):
    """Each photon gives a pulse of 1 ± 0.58, so the gain is 4/3."""
    return rng.gamma(3 * rng.poisson(light), 1 / 3)


def with_read_noise(light, rng):
    return pulses(light, rng) + rng.normal(0, 0.05, light.shape)


def cut_off(light, rng):
    return (10 * pulses(light, rng) + rng.normal(-2, 1, light.shape)).round().clip(0) / 10


def smeared(light, rng):
    return ndimage.correlate1d(pulses(light + 0.02, rng), [0.2, 0.6, 0.2])


def model_of(image, psf=None):
    scale = np.ptp(image)
    return find_model(
        [Sample.whole(image[None] / scale)],
        StatedNoise(),
        psf if psf is None else passed_power(psf, (1, 1, 1)),
    ).in_units(0, scale)


@pytest.mark.parametrize("ground", [0, 0.03])
@pytest.mark.parametrize("peak", [1, 10])
@pytest.mark.parametrize("name", SCENES)
def test_the_gain_of_counted_photons_is_found(name, peak, ground):
    model = model_of(3.0 * counted(peak * SCENES[name] + ground, np.random.default_rng(1)))
    assert model.gain == pytest.approx(3, rel=0.4 if name == "spots" else 0.25)
    assert model.dark == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("detector", [counted, pulses, with_read_noise, cut_off, smeared])
@pytest.mark.parametrize("task", ["denoise", "deblur"])
def test_scattered_photons_are_not_taken_for_detail(task, detector):
    truth, rng = 3 * FIBRES + 2 * DISC, np.random.default_rng(2)
    image = detector(ndimage.gaussian_filter(truth, 1.5 * (task == "deblur")), rng)
    result = kreg.deblur(image, 1.5) if task == "deblur" else kreg.denoise(image)
    assert result.settings["noise_kind"] == "photon"
    assert rms(result.image, truth) < 0.6 * rms(image, truth)
    assert result.image.sum() == pytest.approx(image.sum(), rel=0.1)


@pytest.mark.parametrize("noise", [None, "white", kreg.PoissonGaussian(offset=0)])
def test_single_photons_are_not_sharpened_into_ringing(noise):
    image = counted(ndimage.gaussian_filter(FIBRES, 1.5), np.random.default_rng(3))
    assert rms(kreg.deblur(image, 1.5, noise=noise).image, FIBRES) < 0.7 * rms(image, FIBRES)


@pytest.mark.parametrize("seed", range(3))
def test_photons_that_an_intensifier_has_spread_are_not_sharpened_into_ringing(seed):
    truth = np.pad(5 * SPOTS, 32)
    light = ndimage.gaussian_filter(truth, 1.6)
    image = ndimage.gaussian_filter(10 * pulses(light, np.random.default_rng(seed)), 0.6).round()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*PSF")  # such photons can also pass for sharp objects
        result = kreg.deblur(image, 1.6)
    assert rms(result.image, 10 * truth) < 1.3 * rms(image, 10 * truth)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stack_of_few_photons_is_deblurred(lazy):
    truth = 2 * FIBRES[:64, :64] * np.exp(-((np.arange(12) - 6) ** 2) / 3)[:, None, None]
    stack = counted(ndimage.gaussian_filter(truth, 1.2), np.random.default_rng(4))
    result = kreg.deblur(da.from_array(stack) if lazy else stack, (1.2, 1.2, 1.2), quality="fast")
    assert rms(np.asarray(result.image), truth) < 0.7 * rms(stack, truth)


def test_gaps_among_few_photons_get_the_mean_light():
    gaps = Y % 8 < 2
    image = counted(DISC, np.random.default_rng(5)).astype(float)
    filled = kreg.inpaint(image, gaps).image
    assert rms(filled[gaps], DISC[gaps]) < 0.5 * rms(image[gaps], DISC[gaps])


def test_what_only_looks_like_single_photons_is_not_taken_for_them():
    rng = np.random.default_rng(6)
    hot = (rng.random(Y.shape) < 0.002) * rng.uniform(500, 4000, Y.shape)
    dots = (Y % 40 == 5) & (X % 40 == 5)
    images = {
        "a smooth render": (255 * SPOTS).round(),
        "hot pixels beside it": (255 * FIBRES).round() + hot,
        "a line drawing": 255.0 * ((X == Y) | (X + Y == 120) | dots),
        "white noise that is cut off": (255 * SPOTS + rng.normal(-10, 5, Y.shape)).round().clip(0),
        "a masked image": (DISC > 0.5) * rng.normal(200, 5, Y.shape),
    }
    assert [name for name, image in images.items() if (model_of(image).gain or 0) > 1.5] == []


@pytest.mark.parametrize("read_noise", [0, 0.75])
def test_photon_noise_on_small_objects_does_not_make_their_psf_seem_too_wide(read_noise):
    light = ndimage.gaussian_filter(np.pad(30 * SPOTS, 32), 1.6)
    psf = kreg.psf.gaussian((0, 1.6, 1.6))
    images = [
        counted(light, rng) + rng.normal(0, read_noise, light.shape)
        for rng in map(np.random.default_rng, range(30))
    ]
    verdicts = [judge([image[None]], model_of(image, psf), psf, (1, 1, 1)) for image in images]
    assert sum(verdict.widths[1] < 1 for verdict in verdicts) <= 1
