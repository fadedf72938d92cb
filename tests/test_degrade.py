import numpy as np
import pytest
from scipy import ndimage
from skimage import measure, transform

from napari_kreg.degrade import (
    PATTERNS,
    degrade,
    dust_mask,
    lines_mask,
    random_mask,
    scratches_mask,
)

RNG = np.random.default_rng(0)
IMAGE = RNG.random((40, 50))


@pytest.mark.parametrize("pattern", PATTERNS)
def test_dropping_pixels_keeps_the_rest_and_follows_the_seed(pattern):
    image = (IMAGE * 200 + 1).astype(np.uint8)
    first, again, other = (degrade(image, missing=pattern, seed=seed) for seed in (1, 1, 2))
    assert first.image.dtype == np.uint8
    assert first.psf is None
    np.testing.assert_array_equal(first.image, np.where(first.mask, 0, image))
    np.testing.assert_array_equal(first.mask, again.mask)
    assert (first.mask != other.mask).any()
    assert image.all()


@pytest.mark.parametrize("make", [random_mask, lines_mask, scratches_mask, dust_mask])
def test_masks_cover_the_fraction_asked_for(make):
    assert make((300, 300), fraction=0.3).mean() == pytest.approx(0.3, abs=0.025)


def test_default_masks_have_their_documented_sizes():
    assert random_mask((300, 300)).mean() == pytest.approx(0.8, abs=0.01)
    lines = lines_mask((4000, 3))
    assert (lines.all(axis=1) == lines.any(axis=1)).all()
    assert lines[:, 0].sum() == pytest.approx(200 * 2, rel=0.15)
    discs = np.bincount(measure.label(dust_mask((2000, 2000))).ravel())[1:]
    assert 56 <= len(discs) <= 60
    assert np.pi * 6**2 < np.median(discs) < np.pi * 10**2


@pytest.mark.parametrize("size", [(3, 5), (4, 6)])
def test_a_point_source_becomes_the_psf_without_a_shift(size):
    psf = RNG.random(size)
    point = np.zeros((21, 21))
    point[10, 10] = 1
    result = degrade(point, psf=psf)
    top, left = 10 - size[0] // 2, 10 - size[1] // 2
    seen = result.image[top : top + size[0], left : left + size[1]]
    np.testing.assert_allclose(seen, psf / psf.sum(), atol=1e-12)
    np.testing.assert_allclose(result.psf, psf / psf.sum())


@pytest.mark.parametrize(("boundary", "mode"), [("unknown", "reflect"), ("wrap", "wrap")])
def test_gaussian_blur_matches_scipy(boundary, mode):
    blurred = degrade(IMAGE, psf=(1, 2), boundary=boundary).image
    np.testing.assert_allclose(
        blurred, ndimage.gaussian_filter(IMAGE, (1, 2), mode=mode), atol=2e-3
    )


def test_both_alignments():
    centre = degrade(IMAGE, factor=(2, 3)).image
    np.testing.assert_allclose(centre, transform.downscale_local_mean(IMAGE[:, :48], (2, 3)))
    np.testing.assert_array_equal(degrade(IMAGE, factor=3, align="corner").image, IMAGE[::3, ::3])


def test_noise_has_the_variance_of_the_camera_model():
    noisy = degrade(np.full((300, 300), 50, np.uint16), gain=2, noise=5).image
    assert noisy.dtype == np.float32
    assert noisy.mean() == pytest.approx(50, abs=0.2)
    assert noisy.var() == pytest.approx(2 * 50 + 5**2, rel=0.03)


def test_noise_does_not_move_the_holes():
    quiet, noisy = (degrade(IMAGE, missing="dust", noise=noise).mask for noise in (0, 1))
    np.testing.assert_array_equal(quiet, noisy)


def test_stacks_with_channels_are_degraded_plane_by_plane():
    stack = RNG.random((2, 20, 3, 30))
    result = degrade(stack, psf=1, factor=2, missing="random", channel_axis=2)
    assert result.mask.shape == (2, 10, 15)
    assert (result.mask[0] != result.mask[1]).any()
    plane = degrade(stack[1, :, 2], psf=1, factor=2).image
    np.testing.assert_allclose(result.image[1, :, 2], np.where(result.mask[1], 0, plane))


def test_a_3d_psf_blurs_across_planes():
    volume = RNG.random((8, 12, 12))
    expected = ndimage.uniform_filter(volume, 3)
    np.testing.assert_allclose(degrade(volume, psf=np.ones((3, 3, 3))).image, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": "holes"}, "missing is 'holes'"),
        ({"missing": "dust", "fraction": 1}, "fraction"),
        ({"factor": 1.5}, "whole number"),
        ({"factor": 100}, "larger than axis"),
        ({"noise": -1}, "noise"),
        ({"psf": np.zeros((3, 3))}, "all zero"),
        ({"channel_axis": 2}, "channel_axis"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        degrade(IMAGE, **options)
