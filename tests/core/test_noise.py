import numpy as np
import pytest
from references import noisy, scattered, scene

from napari_kreg import PoissonGaussian
from napari_kreg.noise import fit_blocks, photon_noise, photon_variance, white_noise

IMAGE = scene((256, 256))


def blocks(image):
    return fit_blocks([image[None]], 0.0, 1.0)


@pytest.mark.parametrize("missing", [0, 0.5, 0.8, 0.9])
@pytest.mark.parametrize("sigma", [0.04, 0.1])
def test_white_noise_with_most_pixels_missing(missing, sigma):
    image = np.where(scattered(IMAGE.shape, missing), np.nan, noisy(IMAGE / 3, sigma))
    assert white_noise(blocks(image)) == pytest.approx(sigma, rel=0.12)


def test_padding_is_not_taken_for_silence_nor_edges_for_noise():
    assert white_noise(blocks(np.pad(noisy(IMAGE, 0.03), 90))) == pytest.approx(0.03, rel=0.15)
    assert white_noise(blocks(IMAGE > 0.5)) == 0


@pytest.mark.parametrize("given", [{}, {"offset": 100}, {"gain": 3}, {"read_noise": 4}])
def test_photon_noise(given):
    counts = np.random.default_rng(0).poisson(40 * IMAGE**2)
    fit = photon_noise(blocks(noisy(3.0 * counts + 100, 4)), PoissonGaussian(**given))
    assert all(getattr(fit, name) == value for name, value in given.items())
    assert fit.gain == pytest.approx(3, rel=0.2)
    assert photon_variance(fit, 160) == pytest.approx(3 * 60 + 16, rel=0.2)
