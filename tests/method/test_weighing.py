"""Estimates count by their errors on hidden pixels, so a fill does not lose to a simple remedy."""

import numpy as np
from scipy import interpolate, ndimage, optimize

import napari_kreg as kreg
from napari_kreg.method.weighing import best_shares, hidden_near, weighed

FLAT = (np.inf, 1.0, 1.0)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def smooth_field(shape, widths, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths)
    return field / field.std()


def test_the_shares_are_those_of_least_squares_on_the_simplex():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(20, 3, 50)) + rng.uniform(0, 3, (20, 3, 1)) * rng.normal(size=50)
    for each, shares in zip(errors, best_shares(errors @ errors.swapaxes(1, 2)), strict=True):
        expected, _ = optimize.nnls(np.vstack([each.T, np.full(3, 1e4)]), np.r_[np.zeros(50), 1e4])
        np.testing.assert_allclose(shares, expected, atol=0.02)


def test_with_nothing_tested_the_first_estimate_has_it_all():
    np.testing.assert_allclose(best_shares(np.zeros((1, 3, 3))), [[1, 0, 0]], atol=1e-6)


def test_each_estimate_counts_where_it_was_right():
    error = np.float32(smooth_field((1, 1, 32, 160), 1))
    left, gaps = np.arange(160) < 80, np.zeros(error.shape, bool)
    gaps[:, :, 12:20] = True
    estimates = [error * left, error * ~left]
    mixture = weighed(estimates, gaps, estimates, ~gaps, FLAT)
    assert rms(mixture.values[gaps]) < 0.6 * min(rms(one[gaps]) for one in estimates)


def test_hidden_blocks_are_known_and_shaped_like_the_gaps():
    gaps = np.zeros((20, 64, 64), bool)
    gaps[4::5] = True
    hidden = hidden_near(gaps, (1.0, 1.0, 1.0), 20)
    assert hidden.any()
    assert not (hidden & gaps).any()
    assert ndimage.binary_opening(hidden, np.ones((1, 15, 15))).sum() == hidden.sum()


def test_lost_planes_are_as_good_as_by_cubic_interpolation():
    stack, lost = 100 + 10 * smooth_field((22, 48, 48), (2, 0.7, 0.7)), np.zeros((22, 48, 48), bool)
    lost[4:-3:5] = True
    cubic = ndimage.correlate1d(stack, np.array([-1, 4, 0, 4, -1]) / 6, axis=0)
    filled = kreg.inpaint(stack * ~lost, lost, spatial_axes=(0, 1, 2)).image
    assert rms((filled - stack)[lost]) < 1.05 * rms((cubic - stack)[lost])


def test_scattered_points_are_about_as_good_as_by_a_spline():
    truth, known = smooth_field((128, 128), 7), np.random.default_rng(1).random((128, 128)) < 0.025
    spline = interpolate.RBFInterpolator(np.argwhere(known), truth[known])(np.argwhere(~known))
    filled = kreg.inpaint(np.where(known, truth, np.nan)).image
    assert rms((filled - truth)[~known]) < 1.15 * rms(spline - truth[~known])


def test_a_smooth_fill_of_whole_numbers_has_no_hatch():
    ramp, hole = np.rint(np.indices((96, 96))[1] / 8 + 100), np.pad(np.ones((48, 48), bool), 24)
    fills = [kreg.inpaint(ramp.astype(kind), hole).image[24:72, 24:72] for kind in ("u1", "f4")]
    power = np.abs(np.fft.fft2(fills[0] - fills[1])) ** 2
    assert power.max() < 0.01 * power.sum()
