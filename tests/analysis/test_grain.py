import dask.array as da
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from napari_kreg.analysis import add_grain
from napari_kreg.analysis.fills import holes
from napari_kreg.degrade import random_mask

BAND = np.zeros((128, 128), bool)
BAND[50:80] = True


def test_grain_follows_brightness_as_photon_noise_does():
    mean = np.where(np.arange(128) < 64, 25, 2500) * np.ones((128, 1))
    image = np.where(BAND, mean, np.random.default_rng(0).poisson(mean)).astype(np.uint16)
    grainy = add_grain(image, BAND)
    assert grainy.dtype == np.uint16
    np.testing.assert_array_equal(grainy[~BAND], image[~BAND])
    noise = np.diff(grainy[50:80].astype(float), axis=0) / np.sqrt(2)
    assert noise[:, :60].std() == pytest.approx(5, rel=0.15)
    assert noise[:, 68:].std() == pytest.approx(50, rel=0.15)
    assert grainy[50:80, 68:].mean() == pytest.approx(2500, abs=25)


@pytest.mark.parametrize("mask", [random_mask((128, 128)), np.indices((128, 128)).sum(0) % 2 == 0])
def test_noise_is_measured_even_where_no_known_pixel_has_known_neighbours(mask):
    image = np.where(mask, 0, np.random.default_rng(0).normal(0, 3, mask.shape))
    assert add_grain(image, mask)[mask].std() == pytest.approx(3, rel=0.2)


def test_a_fill_that_is_already_noisy_gets_little_more():
    image = np.random.default_rng(0).normal(0, 3, BAND.shape)
    assert add_grain(image, BAND)[BAND].std() == pytest.approx(3, rel=0.1)


def test_grain_is_seeded_and_saturates():
    noisy = np.random.default_rng(0).normal(245, 8, BAND.shape).clip(0, 255)
    image = np.where(BAND, 250, noisy).astype(np.uint8)
    first, again, other = (add_grain(image, BAND, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()
    assert first.min() > 200
    assert (image[BAND] == 250).all()


def test_a_lazy_stack_gets_the_same_grain_in_each_channels_units(monkeypatch):
    monkeypatch.setitem(holes._CELL_SIDE, 2, 70)
    stack = np.random.default_rng(0).normal(size=(2, 128, 128, 2)) * [1, 100]
    stack[:, BAND] = 0
    eager = add_grain(stack, BAND, channel_axis=-1)
    lazy = add_grain(da.from_array(stack, chunks=50), BAND, channel_axis=-1)
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(lazy.compute(), eager)
    # As for a user, whatever the tests run with. Only the thread that set a limit can lower it.
    with threadpool_limits(2, "blas"):
        np.testing.assert_array_equal(lazy[0].compute(scheduler="sync"), eager[0])
    np.testing.assert_allclose(eager[:, BAND].std(axis=(0, 1)), [1, 100], rtol=0.1)
    assert abs(np.corrcoef(eager[0, BAND, 0], eager[1, BAND, 0])[0, 1]) < 0.1
