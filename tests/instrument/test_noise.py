import numpy as np
import pytest
from references import camera, noisy, scattered, scene
from scipy import ndimage

from napari_kreg import PoissonGaussian
from napari_kreg.instrument.noise import Sample, blocks, find_model
from napari_kreg.instrument.psf_verdict import passed_power
from napari_kreg.options import OPTIONS
from napari_kreg.options.noise import by_channel
from napari_kreg.psf import gaussian
from napari_kreg.tiling.axes import Axes

IMAGE = scene((256, 256)).astype(float)
PSF = gaussian((0, 1.5, 1.5))


def model_of(image, asked=None, psf=None):
    (stated,) = by_channel(OPTIONS["noise"].read("noise", asked), Axes((1, 1), None, (0, 1)))
    return find_model(
        [Sample.whole(np.asarray(image, float)[None])],
        stated,
        psf if psf is None else passed_power(psf, (1, 1, 1)),
    )


@pytest.mark.parametrize("missing", [0, 0.5, 0.8, 0.9])
@pytest.mark.parametrize("sigma", [0.04, 0.1])
def test_white_noise_with_most_pixels_missing(missing, sigma):
    model = model_of(np.where(scattered(IMAGE.shape, missing), np.nan, noisy(IMAGE / 3, sigma)))
    assert (model.gain, model.is_correlated) == (0, False)
    assert model.sigma == pytest.approx(sigma, rel=0.12)


def test_padding_is_not_taken_for_silence_nor_edges_for_noise():
    assert model_of(np.pad(noisy(IMAGE, 0.03), 90)).sigma == pytest.approx(0.03, rel=0.15)
    assert model_of(IMAGE > 0.5).sigma == 0


@pytest.mark.parametrize("given", [None, {}, {"offset": 100}, {"gain": 3}, {"read_noise": 4}])
def test_photon_noise(given):
    counts = np.random.default_rng(0).poisson(40 * IMAGE**2)
    asked = None if given is None else PoissonGaussian(**given)
    fit = model_of(noisy(3.0 * counts + 100, 4), asked)
    assert all(getattr(fit, name) == value for name, value in (given or {}).items())
    assert fit.gain == pytest.approx(3, rel=0.2)
    assert fit.gain * (160 - fit.offset) + fit.read_noise**2 == pytest.approx(3 * 60 + 16, rel=0.2)


@pytest.mark.parametrize("peak", [10, 1000, 20000])
def test_the_gain_and_the_dark_level_of_a_blurred_image(peak):
    model = model_of(camera(ndimage.gaussian_filter(peak * IMAGE**3, 1.5)), psf=PSF)
    assert model.gain == pytest.approx(2, rel=0.12)
    assert model.dark == pytest.approx(99, abs=2 + 0.003 * peak)
    assert not model.is_correlated


def test_photons_are_known_on_beads_alone_in_an_even_field_and_on_a_lattice():
    beads = ndimage.gaussian_filter(6e5 * scattered(IMAGE.shape, 3e-4), 1.5)
    wave = np.cos(np.pi * np.arange(256) / 7.3) ** 4
    for truth, psf in (
        (beads, PSF),
        (0.5 + 0 * beads, None),
        (4 + 40 * np.outer(wave, wave), None),
    ):
        model = model_of(np.random.default_rng(0).poisson(truth), psf=psf)
        assert model.gain == pytest.approx(1, rel=0.4)


def test_sharp_spots_are_not_taken_for_photon_noise():
    spots = noisy(ndimage.gaussian_filter(10.0 * scattered(IMAGE.shape, 0.002), 1.5), 0.005)
    assert model_of(np.where(scattered(IMAGE.shape, 0.8, seed=3), np.nan, spots)).gain == 0


@pytest.mark.parametrize("psf", [None, PSF])
def test_resampled_noise_is_measured_where_it_is_left(psf):
    image = ndimage.shift(
        noisy(ndimage.gaussian_filter(IMAGE, 1.5), 0.1), 0.5, order=1, mode="wrap"
    )
    model = model_of(image, psf=psf)
    assert model.is_correlated
    assert 0.08 < model.sigma < 0.12


@pytest.mark.parametrize(
    "lost",
    [lambda y, x: y % 2, lambda y, x: x % 2, lambda y, x: (x + y) % 2, lambda y, x: (x | y) % 2],
)
def test_noise_is_measured_between_regular_gaps(lost):
    gaps = lost(*np.indices(IMAGE.shape)) > 0
    model = model_of(np.where(gaps, np.nan, noisy(IMAGE / 3, 0.05)))
    assert model.sigma == pytest.approx(0.05, rel=0.12) and not model.is_guess
    assert model_of(np.where(gaps, np.nan, IMAGE > 0.5)).sigma == 0


@pytest.mark.parametrize("photons", [0.5, 20])
def test_rounding_does_not_change_the_estimate(monkeypatch, photons):
    rng = np.random.default_rng(0)
    image = rng.poisson(photons * IMAGE[:128, :128])
    usual, exact = model_of(image), blocks.expected_squares

    def rounded(values):
        return values * rng.normal(1, 1e-7, values.shape)

    monkeypatch.setattr(blocks, "expected_squares", lambda *given: rounded(exact(*given)))
    for model in (model_of(image), model_of(image)):
        assert (model.sigma, model.gain) == pytest.approx((usual.sigma, usual.gain), rel=1e-5)
