import numpy as np
import pytest
from references import noisy, periodic_blur, psnr, rms, scattered, scene
from scipy import ndimage
from skimage import data
from skimage.restoration import richardson_lucy, wiener

import napari_kreg as kreg
from napari_kreg import psf as psfs
from napari_kreg.method.options import QUALITIES

TRUTH = scene((72, 72))
GAUSSIAN = psfs.gaussian((1.6, 1.6))
BLURRED = noisy(periodic_blur(TRUTH, GAUSSIAN), 0.01)


def centroid(image):
    return np.array(ndimage.center_of_mass(np.maximum(image - 0.1 * image.max(), 0)))


@pytest.mark.parametrize("quality", QUALITIES)
def test_deblurring_sharpens_and_keeps_the_mean(quality):
    result = kreg.deblur(BLURRED, 1.6, quality=quality, boundary="wrap")
    assert result.converged
    assert result.image.dtype == np.float32
    assert psnr(result.image, TRUTH) > psnr(BLURRED, TRUTH) + 5
    assert result.image.mean() == pytest.approx(BLURRED.mean(), abs=1e-4)


def test_the_default_boundary_does_not_ring():
    inner = np.s_[12:-12, 12:-12]
    rim = np.pad(np.zeros((36, 36), bool), 6, constant_values=True)
    cropped = kreg.deblur(BLURRED[inner], GAUSSIAN).image
    periodic = kreg.deblur(BLURRED, GAUSSIAN, boundary="wrap").image[inner]
    assert psnr(cropped, TRUTH[inner], rim) > psnr(periodic, TRUTH[inner], rim) - 1.5
    assert cropped.mean() == pytest.approx(TRUTH[inner].mean(), abs=2e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("boundary", ["unknown", "wrap"])
@pytest.mark.parametrize("size", [(5, 5), (4, 6), (7, 2), (32, 32), (45, 50)])
def test_a_point_source_stays_where_it_is(size, boundary):
    psf = np.zeros(size, np.uint16)
    y, x = np.array(size) // 2
    psf[y, x], psf[y - 1, x], psf[y + 1, x - 1] = 500, 300, 200
    point = np.zeros((32, 32))
    point[13, 18] = 1
    blurred = periodic_blur(point, psf / psf.sum())
    result = kreg.deblur(blurred, psf, boundary=boundary, quality="fast").image
    assert result.dtype == np.float64
    np.testing.assert_allclose(centroid(result), (13, 18), atol=0.1)


@pytest.mark.parametrize("align", ["center", "corner"])
@pytest.mark.parametrize("factor", [2, 3, (1, 4)])
def test_superresolution_does_not_shift(factor, align):
    factors = np.broadcast_to(factor, 2)
    y, x = np.mgrid[:24, :24]
    spot = np.exp(-((y - 10) ** 2 + (x - 13) ** 2) / 6)
    result = kreg.superresolve(spot, factor, align=align, quality="fast").image
    assert result.shape == tuple(24 * factors)
    expected = (10, 13) * factors + (factors - 1) / 2 * (align == "center")
    np.testing.assert_allclose(centroid(result), expected, atol=0.1)


def test_superresolution_beats_cubic_interpolation():
    coarse = TRUTH.reshape(24, 3, 24, 3).mean(axis=(1, 3))
    cubic = ndimage.zoom(coarse, 3, grid_mode=True, mode="reflect")
    assert psnr(kreg.superresolve(coarse, 3, 0, noise=0).image, TRUTH) > psnr(cubic, TRUTH) + 1


@pytest.mark.parametrize("factor", [2, 3])
def test_superresolution_with_every_default_beats_a_cubic_spline(factor):
    truth = data.camera()[100:196, 200:296] / 255
    blurred = ndimage.gaussian_filter(truth, 0.3 * factor)
    coarse = noisy(blurred.reshape(96 // factor, factor, -1, factor).mean(axis=(1, 3)), 0.01)
    cubic = ndimage.zoom(coarse, factor, grid_mode=True, mode="reflect")
    assert psnr(kreg.superresolve(coarse, factor).image, truth) > psnr(cubic, truth) + 1.2


def test_camera_shake_is_undone_without_a_warning_or_amplified_noise(recwarn):
    path = np.cumsum(np.random.default_rng(0).normal(0.15, 0.5, (2, 80)), axis=1)
    shake = np.histogram2d(*(path - path.mean(axis=1, keepdims=True)), np.arange(-10.5, 11))[0]
    truth = data.camera()[100:196, 200:296] / 255
    image = noisy(periodic_blur(truth, shake / shake.sum()), 0.02)
    result = kreg.deblur(image, shake, boundary="wrap").image
    linear = [wiener(image, shake / shake.sum(), b, clip=False) for b in (0.003, 0.01, 0.03, 0.1)]
    assert psnr(result, truth) > max(psnr(one, truth) for one in linear) + 1.5
    assert not [warning for warning in recwarn if warning.category is UserWarning]


def test_masked_pixels_are_left_out_of_the_solve():
    mask = scattered(TRUTH.shape, 0.1)
    mask[30:33] = True
    result = kreg.deblur(np.where(mask, 50, BLURRED), 1.6, mask=mask).image
    assert psnr(result, TRUTH) > psnr(kreg.deblur(BLURRED, 1.6).image, TRUTH) - 1.5


def test_units_do_not_matter():
    moved = kreg.deblur(300 * BLURRED.astype(float) - 70, 1.6, noise=3).image
    assert rms((moved + 70) / 300, kreg.deblur(BLURRED, 1.6, noise=0.01).image) < 2e-4


def test_channels_may_have_their_own_psf_and_noise():
    other = scene((72, 72), seed=4)
    image = np.stack([BLURRED, 1000 * noisy(ndimage.gaussian_filter(other, 0.8), 0.03)], axis=-1)
    result = kreg.deblur(image, {0: GAUSSIAN, 1: 0.8}, channel_axis=-1)
    np.testing.assert_allclose(result.settings["noise"], (0.01, 30), rtol=0.2)
    assert psnr(result.image[..., 0], TRUTH) > psnr(BLURRED, TRUTH) + 4
    assert psnr(result.image[..., 1] / 1000, other) > psnr(image[..., 1] / 1000, other) + 4


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_a_3d_psf_makes_the_restoration_3d(quality):
    volume = scene((16, 32, 32))
    blurred = noisy(ndimage.gaussian_filter(volume, (2, 1, 1), mode="wrap"), 0.01)
    result = kreg.deblur(blurred, psfs.gaussian((2, 1, 1)), quality=quality)
    assert result.settings["spatial_axes"] == [0, 1, 2]
    assert psnr(result.image, volume) > psnr(blurred, volume) + 3


@pytest.mark.parametrize("iterations", [0, 3])
def test_the_papers_guide(iterations):
    result = kreg.deblur(BLURRED, 1.6, expert=kreg.Expert(guide_iterations=iterations))
    assert result.settings["guide"] == "paper"
    assert (rms(result.guide, BLURRED) < 1e-6) == (iterations == 0)
    assert psnr(result.image, TRUTH) > psnr(BLURRED, TRUTH) + 2


def test_the_photon_model_wins_at_low_counts_and_can_stay_nonnegative():
    # Sparse objects of unequal brightness on a dark ground, as in fluorescence.
    truth = 60 * (data.hubble_deep_field()[200:328, 300:428, 1] / 255) ** 1.5
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, 1.6)).astype(float)
    photons = kreg.deblur(counts, 1.6, noise="poisson", nonnegative=True).image
    assert photons.min() >= 0
    assert rms(photons, truth) < rms(kreg.deblur(counts, 1.6, noise="white").image, truth)
    classic = [richardson_lucy(counts, GAUSSIAN, n, clip=False) for n in (3, 10)]
    assert rms(photons, truth) < min(rms(image, truth) for image in classic)


def test_a_bead_on_a_camera_offset_draws_a_warning_at_the_callers_line():
    with pytest.warns(UserWarning, match="background") as caught:
        kreg.deblur(BLURRED, 1000 * psfs.gaussian((1.6, 1.6), (25, 25)) + 20, quality="fast")
    assert caught[0].filename == __file__
