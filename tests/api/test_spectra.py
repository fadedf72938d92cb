"""A cube of many bands uses them all."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_kreg as kreg

RNG = np.random.default_rng(0)
MAPS = np.exp(6 * ndimage.gaussian_filter(RNG.normal(size=(24, 40, 40)), (0, 2, 2)))
DYES = np.exp(-np.square(np.arange(24)[:, None] - [6, 11, 17]) / 24)
CUBE = 0.2 + np.tensordot(DYES, MAPS[:3], 1)
SQUARES = np.square(np.indices((40, 40)) - 20).sum(axis=0)
OPTIONS = {"channel_axis": 0, "quality": "fast"}


def camera(photons):
    return np.random.default_rng(1).poisson(photons).astype(np.float32)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_denoising_is_much_better_than_band_by_band_and_the_same_when_lazy():
    cube = camera(5 * CUBE)
    together = kreg.denoise(cube, **OPTIONS).image
    alone = kreg.denoise(cube, quality="fast").image
    assert rms(together - 5 * CUBE) < 0.6 * rms(alone - 5 * CUBE)
    np.testing.assert_array_equal(kreg.denoise(da.from_array(cube), **OPTIONS).image, together)


def test_a_small_object_keeps_a_spectrum_that_nothing_else_has():
    spot = 14 * np.exp(-SQUARES / 3) * (np.arange(24) == 20)[:, None, None]
    result = kreg.denoise(camera(3 * CUBE + spot), **OPTIONS).image
    assert np.sum((result - 3 * CUBE) * spot) > 0.7 * np.sum(spot**2)


def test_a_faint_band_keeps_a_specimen_of_its_own():
    truth = 20 * CUBE
    truth[3] = 2 + 0.5 * np.sin(np.arange(40) / 5)
    result = kreg.denoise(camera(truth), **OPTIONS).image
    assert np.polyfit(truth[3].ravel(), result[3].ravel(), 1)[0] > 0.5


def test_bands_that_share_their_noise_are_denoised_better_than_one_by_one():
    cube, truth = (ndimage.gaussian_filter1d(a, 1, axis=0) for a in (camera(5 * CUBE), 5 * CUBE))
    together = kreg.denoise(cube, **OPTIONS).image
    alone = kreg.denoise(cube, quality="fast").image
    assert rms(together - truth) < rms(alone - truth)


@pytest.mark.parametrize(
    "mask",
    [(SQUARES < 100) & (np.arange(24) % 8 == 3)[:, None, None], RNG.random(CUBE.shape) < 0.4],
    ids=["a hole in some bands", "scattered"],
)
def test_gaps_are_filled_from_the_other_bands(mask):
    cube = camera(500 * CUBE)
    filled = kreg.inpaint(cube * ~mask, mask, **OPTIONS).image
    np.testing.assert_array_equal(filled[~mask], cube[~mask])
    assert rms((filled - 500 * CUBE)[mask]) < 0.8 * rms(cube - 500 * CUBE)


def test_unrelated_channels_are_not_mixed():
    truth = 30 * MAPS[:8]
    together = kreg.denoise(camera(truth), **OPTIONS).image
    alone = kreg.denoise(camera(truth), quality="fast").image
    assert rms(together - truth) < 1.1 * rms(alone - truth)
