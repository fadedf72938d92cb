"""A table of detectors and scenes. Each noise is found for what it is, and removed."""

import numpy as np
import pytest
from references import rms
from scipy import ndimage, signal
from skimage import data

import napari_kreg as kreg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIDE = 176
Y, X = np.indices((SIDE, SIDE))


def stretched(image):
    return (image - image.min()) / np.ptp(image)


def spots(count, width):
    rng, image = np.random.default_rng(1), np.zeros(Y.shape)
    image[tuple(rng.integers(0, SIDE, (2, count)))] = rng.uniform(0.4, 1, count)
    return stretched(ndimage.gaussian_filter(image, width))


SCENES = {
    "cell": stretched(data.cell()[300:652:2, 180:532:2].astype(float)),
    "photograph": ndimage.gaussian_filter(data.camera()[60:236, 170:346] / 255, 0.7),
    "sparse spots": spots(40, 1.6),
    "crowded spots": spots(900, 1.6),
}
EXPOSURE = 0.2 + 0.8 * np.exp(-((np.hypot(Y - 88, X - 88) / 70) ** 2))
TENT = np.outer([1, 2, 1], [1, 2, 1]) / 4


def pulses(light, rng):
    return rng.gamma(3 * rng.poisson(light), 1 / 3)


def same(image):
    return image


# How light is recorded; a linear filter after that; and words that must describe the noise.
DETECTORS = {
    "white": (lambda s, r: s + r.normal(0, 0.1, s.shape), same, "white noise"),
    "camera": (
        lambda s, r: 2 * r.poisson(40 * s + 1) + r.normal(100, 1.5, s.shape),
        same,
        "photon",
    ),
    "counter": (lambda s, r: 1.0 * r.poisson(4 * s), same, "photon"),
    "amplified": (lambda s, r: pulses(4 * s, r) + r.normal(0, 0.05, s.shape), same, "photon"),
    "clipped": (lambda s, r: np.clip(r.poisson(30 * s + 20), 19, 40) * 1.0, same, ""),
    "gamma": (lambda s, r: np.clip(r.poisson(50 * s + 10) - 6, 0, None) ** 0.5, same, ""),
    "flat-fielded": (
        lambda s, r: r.poisson((20 + 50 * s) * EXPOSURE) / EXPOSURE,
        same,
        "across the frame",
    ),
    "slow amplifier": (
        lambda s, r: r.poisson(5 + 40 * s),
        lambda a: signal.lfilter([0.5], [1, -0.5], a - a[:, :1]) + a[:, :1],
        "correlated",
    ),
    "registered": (
        lambda s, r: 1.0 * r.poisson(10 + 60 * s),
        lambda a: ndimage.shift(a, 0.5, order=1, mode="nearest"),
        "correlated",
    ),
    "demosaicked": (
        lambda s, r: 1.0 * r.poisson(20 + 30 * s),
        lambda a: ndimage.convolve(a * (X % 2) * (Y % 2), TENT, mode="mirror"),
        "correlated",
    ),
    "filtered": (
        lambda s, r: s + r.normal(0, 0.25, s.shape),
        lambda a: ndimage.gaussian_filter(a, 0.7),
        "correlated",
    ),
}


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("detector", DETECTORS)
def test_the_noise_is_described_and_removed_as_well_as_by_a_tuned_gaussian(detector, scene):
    record, after, words = DETECTORS[detector]
    image, *others = (record(SCENES[scene], np.random.default_rng(i)) for i in range(41))
    image, truth = after(image), after(np.mean(others, axis=0))
    result = kreg.denoise(image, quality="fast")
    if (detector, scene) != ("flat-fielded", "crowded spots"):  # no block there is flat enough
        assert words in result.settings["noise_description"]
    rival = min(rms(ndimage.gaussian_filter(image, s), truth) for s in (0.7, 1, 1.4, 2, 2.8))
    # Crowded spots are nearly a Gaussian field, for which such a filter is the best there is.
    assert rms(result.image, truth) < (1.2 if scene == "crowded spots" else 1.07) * rival


@pytest.mark.parametrize("blur", [0, 0.6, 1.2])
@pytest.mark.parametrize("name", ["gravel", "grass", "brick", "spots"])
def test_a_clean_texture_is_not_taken_for_correlated_noise(name, blur):
    image = spots(900, 0.8) if name == "spots" else getattr(data, name)()[:SIDE, :SIDE] / 255
    image = ndimage.gaussian_filter(image, blur)
    result = kreg.denoise(image, quality="fast")
    assert not result.settings["noise_correlated"]
    assert rms(result.image, image) < 0.2 * image.std()


def test_noise_that_slices_share_is_measured_along_the_depth():
    noise = np.random.default_rng(0).normal(0, 1, (13, 64, 64))
    found = kreg.denoise((noise[1:] + noise[:-1]) / 2, spatial_axes=(0, 1, 2), quality="fast")
    assert found.settings["noise_correlated"]
    assert found.settings["noise"] == pytest.approx(1, rel=0.1)
    assert found.image.std() < 0.15


@pytest.mark.parametrize("detector", ["white", "camera", "clipped", "flat-fielded", "registered"])
@pytest.mark.parametrize("task", [kreg.denoise, lambda a, **k: kreg.deblur(a, 1.0, **k)])
def test_the_reported_noise_gives_the_same_result(detector, task):
    record, after, _ = DETECTORS[detector]
    image = after(record(SCENES["cell"], np.random.default_rng(0)))
    first = task(image, quality="fast")
    reported = first.settings["noise_model"]
    noise = first.settings["noise"] if reported is None else kreg.PoissonGaussian(**reported)
    assert rms(task(image, quality="fast", noise=noise).image, first.image) < 2e-3 * np.ptp(image)


@pytest.mark.parametrize(("name", "blur"), [("coins", 1.5), ("gravel", 1.5), ("coins", 3.0)])
def test_interpolated_noise_is_found_beside_bright_detail_under_a_psf(name, blur):
    light = 20000 * ndimage.gaussian_filter(stretched(getattr(data, name)()), blur)
    counts = ndimage.shift(np.random.default_rng(0).poisson(light).astype(float), 0.5, order=1)
    settings = kreg.deblur(counts[1:, 1:], blur, quality="fast").settings
    assert settings["noise_correlated"]
    assert settings["noise"] == pytest.approx(light.mean() ** 0.5, rel=0.35)
