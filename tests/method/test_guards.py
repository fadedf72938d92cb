"""What stands between a solve and a wrong picture: coarser pixels, kept light, and the checks."""

import numpy as np
import pytest
from references import camera, periodic_blur, rms, scattered, scene
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg.instrument.operators.resampling import double, halve, on_coarser_pixels

IN_PLANE = (False, True, True)


def waves(y, x):
    return np.float32(np.cos(2 * np.pi * (y / 16 + 3 * x / 64) + 1))[None, None]


def test_halving_samples_a_band_limited_image_between_its_pixels_and_doubling_undoes_it():
    fine, inner = waves(*np.indices((64, 64))), np.s_[..., 12:-12, 12:-12]
    coarse = halve(fine, IN_PLANE)
    np.testing.assert_allclose(
        coarse[inner], waves(*(2 * np.indices((32, 32)) + 0.5))[inner], atol=0.02
    )
    np.testing.assert_allclose(double(coarse, IN_PLANE)[inner], fine[inner], atol=0.04)


@pytest.mark.parametrize("size", [3, 5, 9])
def test_a_psf_on_coarser_pixels_blurs_as_it_did(size):
    psf = np.random.default_rng(size).random((1, size, size))
    psf, fine = psf / psf.sum(), waves(*np.indices((64, 64)))
    found = periodic_blur(
        waves(*(2 * np.indices((32, 32)) + 0.5)), on_coarser_pixels(psf, IN_PLANE)
    )
    expected = halve(np.float32(periodic_blur(fine, psf)), IN_PLANE)
    np.testing.assert_allclose(found[..., 6:-6, 6:-6], expected[..., 6:-6, 6:-6], atol=0.03)


@pytest.mark.parametrize("task", [kreg.denoise, lambda image: kreg.deblur(image, 1.0)])
def test_dim_round_nuclei_get_no_edges_that_they_do_not_have(task):
    y, x = np.indices((128, 128)) % 32 - 16
    truth = 4 + 4 * ndimage.gaussian_filter(1.0 * (np.hypot(y, x) < 9), 2.5)
    result = task(camera(truth)).image
    softened = ndimage.gaussian_filter(result, 0.7)
    assert rms(softened, 2 * truth + 100) > 0.96 * rms(result, 2 * truth + 100)


@pytest.mark.parametrize("task", [kreg.denoise, lambda image: kreg.deblur(image, 1.0)])
@pytest.mark.parametrize(("peak", "ground"), [(2, 0.05), (5, 1)])
def test_spots_of_a_few_photons_keep_their_light(task, peak, ground):
    points = np.zeros((168, 168))
    points[12::24, 12::24] = 1
    spots = ndimage.gaussian_filter(points, 1.3)
    counts = np.random.default_rng(0).poisson(ground + peak * spots / spots.max())
    near = ndimage.binary_dilation(points, iterations=5)
    found, measured = ((a[near] - a[~near].mean()).sum() for a in (task(counts).image, counts))
    assert found == pytest.approx(measured, rel=0.1)


def test_faint_stars_beside_bright_ones_keep_their_light_on_finer_pixels():
    truth = np.zeros((192, 192))
    truth[12::48, 12::48], truth[26::48, 24::48] = 2e5, 1500
    light = ndimage.gaussian_filter(truth + 10, 1.2).reshape(96, 2, 96, 2).sum(axis=(1, 3))
    result = kreg.superresolve(np.random.default_rng(0).poisson(light) / 4, 2, 1.2).image
    near = ndimage.binary_dilation(truth == 1500, np.ones((9, 9)))
    assert (result[near] - 10).sum() == pytest.approx(16 * 1500, rel=0.1)


def test_counts_that_are_never_negative_give_no_negative_result():
    truth = 3000 * (scene((96, 96)) - 0.5).clip(0)
    counts = np.rint(
        truth + np.random.default_rng(0).normal(0, 20, truth.shape) * (truth > 0)
    ).clip(0)
    assert kreg.deblur(counts, 0.7, quality="fast").image.min() > -1e-3


def test_a_result_that_cannot_explain_its_data_is_told():
    image = (
        ndimage.gaussian_filter(scene(), 1)
        - 0.5
        + np.random.default_rng(0).normal(0, 0.01, (64, 64))
    )
    with pytest.warns(UserWarning, match="did not explain"):
        kreg.deblur(image, 1.0, nonnegative=True, quality="fast")


def test_a_psf_is_checked_under_a_light_mask_and_said_to_be_unchecked_under_a_heavy_one():
    image = camera(20 + ndimage.gaussian_filter(3e4 * scattered((160, 160), 0.003), 1.6))
    for share, words in ((0.02, "is too wide."), (0.4, "is too wide."), (0.8, "not be checked")):
        with pytest.warns(UserWarning) as caught:
            kreg.deblur(image, 2.8, mask=scattered(image.shape, share, seed=5), quality="fast")
        assert any(words in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("sigma", [1.0, 2.0])
def test_a_mask_does_not_accuse_the_right_psf(sigma):
    image = camera(20 + ndimage.gaussian_filter(3e5 * scattered((160, 160), 0.003), sigma))
    mask = scattered(image.shape, 0.02, seed=5)
    mask[50:52] = True
    kreg.deblur(image, sigma, mask=mask, quality="fast", max_iter=1)


def test_data_whose_background_was_taken_away_get_no_rims_and_a_warning():
    rng = np.random.default_rng(0)
    blobs = 3000.0 * (ndimage.gaussian_filter(rng.normal(size=(96, 96)), 3) > 0.07)
    core, halo = (kreg.psf.gaussian([width] * 2, shape=(25, 25)) for width in (1.2, 4))
    counts = rng.poisson(ndimage.convolve(blobs, core))  # the halo's light is missing
    with pytest.warns(UserWarning, match="did not explain"):
        result = kreg.deblur(counts, 0.7 * core + 0.3 * halo, quality="fast")
    assert np.quantile(result.image, 0.999) < 2 * blobs.max()


@pytest.mark.filterwarnings("error:The result did not explain")
def test_hot_pixels_do_not_inflate_the_variance_of_the_rest():
    rng = np.random.default_rng(0)
    counts = rng.poisson(20 + ndimage.gaussian_filter(200 * scene((128, 128)).clip(0), 1.5))
    counts[rng.random(counts.shape) < 0.001] = 3000
    assert kreg.deblur(counts, 1.5, quality="fast").converged


def test_values_that_were_cut_off_at_zero_have_a_dark_level_below_it():
    rng = np.random.default_rng(1)
    points = 20000.0 * (rng.random((128, 128)) < 0.003)
    image = (ndimage.gaussian_filter(points, 1.5) + rng.normal(-40, 10, points.shape)).clip(0)
    dark = kreg.deblur(image, 1.5, quality="fast").settings["dark_level"]
    assert dark is None or dark < 0


def spots_in_a_volume(photons):
    points = np.zeros((16, 48, 48))
    points[4::8, 8::16, 8::16] = photons
    return ndimage.gaussian_filter(points, 1.0), ndimage.maximum_filter(points, 7) > 0


def test_faint_spots_beside_a_bright_body_get_light_back_in_a_denoised_volume():
    """Without refitting, they keep 0.29 of their height."""
    spots, near = spots_in_a_volume(100)
    body = np.zeros_like(spots)
    body[:, 14:18] = body[:, 30:34] = 60
    counts = np.random.default_rng(0).poisson(1 + spots + body)
    result = kreg.denoise(counts, spatial_axes=(0, 1, 2), quality="fast").image
    assert np.sum(((result - 1) * spots)[near]) > 0.38 * np.sum(spots[near] ** 2)


def test_dim_spots_keep_their_light_in_a_deblurred_volume():
    spots, near = spots_in_a_volume(300)
    counts = np.random.default_rng(0).poisson(5 + ndimage.gaussian_filter(spots, 1.0))
    result = kreg.deblur(counts, (1.0, 1.0, 1.0)).image
    assert (result - 5)[near].sum() > 0.92 * (counts - 5)[near].sum()


@pytest.mark.parametrize("options", [{"spatial_axes": (0, 1, 2)}, {"time_axis": 0}, {"rho": 0.1}])
def test_a_hint_says_where_to_measure_if_light_may_be_lost(options):
    counts = np.random.default_rng(0).poisson(20, (4, 24, 24))
    assert "hint" not in kreg.denoise(counts, quality="fast").settings
    hint = kreg.denoise(counts, quality="fast", **options).settings["hint"]
    assert "measure on the raw image" in hint


@pytest.mark.parametrize(
    ("shape", "psf", "words"),
    [
        ((96, 96), 4.0, "finer detail"),
        ((8, 96), 1.3, "not be checked"),
        ((4, 48, 48), (1.0, 1.3, 1.3), "pixels in depth"),
    ],
)
def test_a_small_frame_does_not_pass_a_psf_in_silence(shape, psf, words):
    image = camera(20 + ndimage.gaussian_filter(3e4 * scattered(shape, 0.003), 1.3))
    with pytest.warns(UserWarning) as caught:
        kreg.deblur(image, psf, spatial_axes=tuple(range(len(shape))), quality="fast")
    assert any(words in str(warning.message) for warning in caught)
