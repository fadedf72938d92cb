import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, signal

import napari_kreg as kreg
from napari_kreg.instrument.operators import DepthBlur

STEP, SHAPE = (0.3, 0.13, 0.13), (16, 64, 64)
OPTICS = kreg.psf.Optics(na=1.4, wavelength=0.52)
FAST = {"spacing": STEP, "quality": "fast"}


def acquired(optics):
    """A bright ball in the middle planes, seen with all of its light."""
    z, y, x = np.ogrid[-8:8, -32:32, -32:32]
    ball = ndimage.gaussian_filter(1.0 * (np.hypot(2.3 * z, np.hypot(y, x - 6)) < 9), 0.7)
    psf = optics.sampled(STEP, (31, 65, 65))
    light = signal.fftconvolve(4000 * ball, psf, "same").clip(0)
    counts = np.random.default_rng(0).poisson(light + 5) + 100.0
    return 4000 * ball + 105, counts, psf


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth - truth.min())


def outer_share(image):
    light = (image - np.percentile(image, 1)).sum(axis=(1, 2))
    return light[[0, 1, -1]].mean() / light[7:10].mean()


@pytest.fixture(scope="module")
def stack():
    truth, counts, psf = acquired(OPTICS)
    return truth, counts, psf, kreg.deblur(counts, OPTICS, **FAST).image


def test_the_haze_goes_back_where_it_came_from(stack):
    truth, counts, _, restored = stack
    assert outer_share(counts) > 0.8
    assert outer_share(restored) < 0.05
    assert error(restored, truth) < 0.25


def test_an_array_twice_the_stack_does_as_well_as_its_optics(stack):
    _, counts, psf, restored = stack
    assert (
        error(
            kreg.deblur(counts, np.pad(psf, [(1, 0), (32, 31), (32, 31)]), **FAST).image, restored
        )
        < 0.05
    )


def test_lazy_tiles_share_the_haze_of_the_whole_stack(stack):
    _, counts, _, restored = stack
    lazy = kreg.deblur(da.from_array(counts, (4, 32, 32)), OPTICS, memory="42 MB", **FAST).image
    assert lazy.npartitions > 1
    assert error(lazy.compute(), restored) < 0.06


def test_channels_and_gaps(stack):
    truth, counts, _, _ = stack
    mask = np.zeros(SHAPE, bool)
    mask[:, 20:23] = True
    both = np.where(mask, 0, np.stack([counts, counts]))
    restored = kreg.deblur(both, {0: OPTICS, 1: (1, 1, 1)}, mask=mask, channel_axis=0, **FAST).image
    assert error(restored[0], truth) < 0.25
    assert outer_share(restored[1]) > 0.7


def test_a_cone_that_is_narrower_than_stated_leaves_no_false_sheets():
    _, counts, _ = acquired(kreg.psf.Optics(na=1.1, wavelength=0.52, refractive_index=1.518))
    with pytest.warns(UserWarning, match="stretched along z"):
        assert outer_share(kreg.deblur(counts, OPTICS, **FAST).image) < 0.08


def test_an_even_stack_stays_even():
    restored = kreg.deblur(np.full((12, 40, 40), 70.0), OPTICS, **FAST).image
    np.testing.assert_allclose(restored, 70, rtol=0.01)


def test_optics_need_a_spacing_and_say_when_it_is_too_coarse():
    image = np.random.default_rng(0).random((24, 24))
    with pytest.raises(ValueError, match="spacing"):
        kreg.deblur(image, OPTICS)
    with pytest.warns(UserWarning, match="too coarse"):
        kreg.deblur(image, OPTICS, spacing=0.4, quality="fast")


def test_a_blur_that_changes_with_depth_is_its_sum_of_convolutions():
    rng, shape = np.random.default_rng(0), (20, 8, 9)
    psfs, knots = [p / p.sum() for p in rng.random((3, 3, 3, 5))], (4, 9, 16)
    blur = DepthBlur([(psfs, knots)], shape, first_plane=2)
    x, y = rng.random((2, 1, *shape), np.float32)

    def summed(image):
        weights = (np.interp(np.arange(2, 22), knots, one)[:, None, None] for one in np.eye(3))
        return sum(
            ndimage.convolve(w * image, p, mode="wrap") for w, p in zip(weights, psfs, strict=True)
        )

    np.testing.assert_allclose(blur.forward(x)[0], summed(x[0]) / summed(np.ones(shape)), atol=1e-5)
    assert np.vdot(blur.forward(x), y) == pytest.approx(np.vdot(x, blur.adjoint(y)), rel=1e-5)


def test_deep_points_in_water_are_restored_with_their_own_psf():
    step, truth, counts = (0.25, 0.1, 0.1), np.zeros((28, 32, 32)), 0
    figures = {"na": 1.3, "wavelength": 0.52, "modality": "confocal", "sample_index": 1.33}
    for plane, place in ((4, 10), (23, 21)):
        spot = np.zeros_like(truth)
        spot[plane, place, place] = 2e5
        spot = ndimage.gaussian_filter(spot, 0.8)
        psf = kreg.psf.Optics(**figures, depth=plane * 0.25 * 1.33 / 1.518).sampled(
            step, (21, 25, 25)
        )
        truth, counts = truth + spot, counts + signal.fftconvolve(spot, psf, "same").clip(0)
    counts = np.random.default_rng(0).poisson(counts + 2)
    told, ignored = (
        error(kreg.deblur(counts, kreg.psf.Optics(**f), spacing=step, quality="fast").image, truth)
        for f in (figures, figures | {"sample_index": None})
    )
    assert told < 0.6 * ignored


def test_a_channel_without_a_psf_is_copied():
    image = np.random.default_rng(0).poisson(50, (2, 24, 24))
    restored = kreg.deblur(image, {0: None, 1: 1.0}, channel_axis=0, quality="fast").image
    assert np.array_equal(restored[0], image[0]) and restored[1].std() < image[1].std() / 2


@pytest.mark.filterwarnings("ignore:.*coarse")
def test_a_bright_stack_is_sharpened_less_since_its_psf_may_be_wrong():
    """The true PSF leans. Taking the given one for exact leaves a correlation of 0.86."""
    step, (z, y, x) = (0.5, 0.5, 0.5), np.ogrid[-10:10, -24:24, -24:24]
    optics = kreg.psf.Optics(na=1.2, wavelength=0.46, refractive_index=1.333)
    planes = enumerate(optics.sampled(step, (39, 49, 49)), -19)
    psf = np.array([ndimage.shift(plane, (0, 0.4 * k), order=1) for k, plane in planes])
    grain = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(20, 48, 48)), 1)
    truth = 1e5 * (np.hypot(3 * z, np.hypot(y, x)) < 15) * np.exp(2 * grain)
    light = signal.fftconvolve(truth, psf, "same").clip(0)
    counts = np.random.default_rng(0).poisson(light + 5) + 100.0
    result = kreg.deblur(counts, optics, spacing=step, quality="fast").image
    assert np.corrcoef(result.ravel(), truth.ravel())[0, 1] > 0.88
