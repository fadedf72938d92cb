"""Directions and periods are carried through wide holes, and nothing is made up."""

import numpy as np
import pytest
from scipy import fft, ndimage
from skimage import data

import napari_kreg as kreg
from napari_kreg.method.guides import stationary


def ball(shape, radius):
    offsets = np.indices(shape).T - np.array(shape) // 2
    return radius > np.linalg.norm(offsets, axis=-1).T


def error_left(image, hole, **options):
    """As a share of the image's standard deviation."""
    filled = kreg.inpaint(image * ~hole, hole, **options).image
    return np.sqrt(np.mean((filled - image)[hole] ** 2)) / image.std()


@pytest.mark.parametrize("most_factored", [0, 100])
def test_the_conditional_mean_is_that_of_dense_matrices(monkeypatch, most_factored):
    monkeypatch.setattr(stationary, "_MOST_FACTORED", most_factored)
    rng, shape = np.random.default_rng(0), [1, 12, 14]
    spectrum = np.abs(fft.rfftn(ndimage.gaussian_filter(rng.normal(size=shape), 0.7))) ** 2
    covariance = fft.irfftn(spectrum, shape)
    detail, rim = rng.normal(size=(1, 1, 9, 10)), rng.random((1, 1, 9, 10)) < 0.3
    lags = np.argwhere(np.ones((9, 10)))[:, None] - np.argwhere(rim[0, 0])
    between = covariance[0, lags[..., 0], lags[..., 1]]
    system = between[rim.ravel()] + stationary._NUGGET * np.eye(rim.sum())
    expected = between @ np.linalg.solve(system, detail[rim])
    found = stationary._conditional_mean(detail, rim, spectrum[None], shape, 60)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "lengths", "radius"), [((112, 112), (25, 1.5), 20), ((32, 48, 32), (1.5, 14, 1.5), 8)]
)
def test_fibres_run_through(shape, lengths, radius):
    fibres = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), lengths)
    assert error_left(fibres, ball(shape, radius), spatial_axes=range(len(shape))) < 0.25


def test_a_lattice_goes_on():
    rows, columns = np.indices((112, 112))
    lattice = np.cos(0.3 * rows + 0.1 * columns) + np.cos(0.1 * rows - 0.35 * columns)
    assert error_left(lattice, ball(lattice.shape, 20), quality="fast") < 0.3


def test_a_bent_noise_curve_does_not_bend_the_fill():
    bricks = data.brick()[:256, :256].astype(float)
    assert error_left(bricks, ball(bricks.shape, 20)) * bricks.std() < 17.5


def test_no_texture_is_pasted():
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(112, 112)), 1.5)
    hole = ball(grain.shape, 20)
    middle = kreg.inpaint(grain * ~hole, hole).image[ball(grain.shape, 12)]
    assert middle.std() < 0.3 * grain.std()
