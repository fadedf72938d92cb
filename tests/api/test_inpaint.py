import json
import subprocess
import sys

import numpy as np
import pytest
from references import noisy, psnr, rms, scattered, scene
from scipy import ndimage
from skimage import data
from skimage.restoration import inpaint_biharmonic

import napari_kreg as kreg
from napari_kreg.method.kernels import KERNELS
from napari_kreg.method.options import QUALITIES
from napari_kreg.runtime import threads

IMAGE = scene()
MASK = scattered(IMAGE.shape, 0.3)
MASK[20:24] = True


@pytest.mark.parametrize("quality", QUALITIES)
def test_beats_biharmonic_on_texture(quality):
    image = data.brick()[:96, :96] / 255
    mask = scattered(image.shape, 0.6)
    mask[40:44] = True
    result = kreg.inpaint(image, mask, quality=quality)
    assert result.converged
    assert psnr(result.image, image, mask) > psnr(inpaint_biharmonic(image, mask), image, mask) + 3


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_fills(kernel):
    assert psnr(kreg.inpaint(IMAGE, MASK, kernel=kernel).image, IMAGE, MASK) > 38


@pytest.mark.parametrize("dtype", ["?", "u1", "i1", ">u2", "i4", "u8", "i8", "f2", "f4", ">f8"])
def test_dtype_and_known_pixels_are_kept(dtype):
    kind = np.dtype(dtype).kind
    top = np.iinfo(dtype).max * 0.999 if kind in "iu" else 1
    image = (IMAGE > 0.5 if kind == "b" else IMAGE.astype(float) * top).astype(dtype)
    image.flags.writeable = False
    result = kreg.inpaint(image, MASK, quality="fast").image
    assert result.dtype == image.dtype
    assert result[~MASK].tobytes() == image[~MASK].tobytes()
    assert rms(result, image, MASK) < (0.2 if kind == "b" else 0.017) * top


def test_all_ways_to_say_missing_agree_and_hidden_values_do_not_matter():
    expected = kreg.inpaint(IMAGE, MASK).image
    for image, mask in [
        (np.where(MASK, np.float32(1e30), IMAGE), MASK * np.uint8(255)),
        (np.where(MASK, np.nan, IMAGE), None),
        (np.where(MASK, -np.inf, IMAGE), None),
        (np.ma.masked_array(IMAGE * ~MASK, MASK), None),
        (np.asfortranarray(IMAGE), (-0.5 * MASK).tolist()),
    ]:
        result = kreg.inpaint(image, mask).image
        assert type(result) is np.ndarray
        np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize(("gain", "offset"), [(4000, 100), (1e-30, 0), (-3, 1e6), (1e100, 0)])
def test_units_do_not_matter(gain, offset):
    image = noisy(IMAGE, 0.01).astype(float)
    moved = kreg.inpaint(gain * image + offset, MASK).image
    assert rms((moved - offset) / gain, kreg.inpaint(image, MASK).image) < 1e-6


def test_results_do_not_depend_on_threads():
    image = noisy(scene((200, 260)), 0.02)
    mask = scattered(image.shape, 0.5)
    results = []
    for count in (1, 5):
        with threads.limit(count):
            results.append([kreg.inpaint(image, mask).image, kreg.deblur(image, 1.5).image])
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("quality", QUALITIES)
@pytest.mark.parametrize("hole", [np.s_[40:140, 40:140], np.s_[:70, :70], np.s_[50:120, -40:]])
def test_large_holes_are_filled_smoothly(quality, hole):
    y, x = np.mgrid[:180, :180] / 180
    image = 0.3 + 0.3 * x + 0.2 * y
    mask = np.zeros(image.shape, bool)
    mask[hole] = True
    filled = kreg.inpaint(noisy(image, 0.004), mask, quality=quality).image
    assert np.abs(filled - image)[mask].max() < 0.11
    assert np.abs(ndimage.laplace(filled))[ndimage.binary_erosion(mask, iterations=3)].max() < 0.01


def test_only_the_regions_around_holes_are_solved():
    image = np.tile(IMAGE, (12, 12))
    mask = np.zeros(image.shape, bool)
    mask[30:36, 30:36] = mask[700:706, 600:606] = True
    result = kreg.inpaint(image, mask)
    assert {step["region"] for step in result.history} == {0, 1}
    assert result.settings["missing_pixels"] == 72
    assert psnr(result.image, image, mask) > 31


def test_demosaicking_uses_the_other_channels():
    image = data.astronaut()[60:156, 170:266] / 255
    mask = np.ones(image.shape, bool)
    mask[::2, ::2, 0] = mask[::2, 1::2, 1] = mask[1::2, ::2, 1] = mask[1::2, 1::2, 2] = False
    together = kreg.inpaint(image, mask, channel_axis=-1).image
    apart = kreg.inpaint(image, mask, spatial_axes=(0, 1)).image
    assert psnr(together, image) > psnr(apart, image) + 2


def test_a_dim_channel_is_filled_as_well_as_a_bright_one():
    image = np.stack([IMAGE, scene(seed=5)])
    gains = np.array([1e4, 1e-2], np.float32)[:, None, None]
    uneven = kreg.inpaint(image * gains, MASK, channel_axis=0).image / gains
    assert rms(uneven, kreg.inpaint(image, MASK, channel_axis=0).image) < 5e-5


def test_many_channels():
    spectra = np.random.default_rng(0).random((2, 17))
    image = np.stack([IMAGE, scene(seed=5)], axis=-1) @ spectra / 2
    for mask in (MASK, scattered(image.shape, 0.5)):
        result = kreg.inpaint(image, mask, channel_axis=-1, quality="fast")
        assert psnr(result.image, image) > 46.5


def test_a_clean_guide_in_other_units_helps():
    mask = np.zeros(IMAGE.shape, bool)
    mask[10:34, 20:44] = True
    guide = 5000 - 900 * IMAGE
    guided = kreg.inpaint(IMAGE, mask, guide=guide)
    assert guided.settings["guide"] == "given"
    assert psnr(guided.image, IMAGE, mask) > psnr(kreg.inpaint(IMAGE, mask).image, IMAGE, mask) + 7


def test_known_pixels_are_denoised_on_request():
    image = noisy(IMAGE, 0.05)
    assert rms(kreg.inpaint(image, MASK, keep_known=False).image, IMAGE, ~MASK) < 0.022


def test_other_axes_are_restored_one_by_one_under_a_shared_mask():
    stack = np.stack([[IMAGE, 100 * scene(seed=1)], [scene(seed=2), scene(seed=3)]])
    result = kreg.inpaint(stack, MASK, quality="fast")
    assert len(result.settings["planes"]) == 4
    for index in np.ndindex(2, 2):
        alone = kreg.inpaint(stack[index], MASK, quality="fast").image
        np.testing.assert_array_equal(result.image[index], alone)


@pytest.mark.parametrize("spacing", [None, (3, 1, 1)])
def test_a_missing_slice_beats_the_mean_of_its_neighbours(spacing):
    volume = scene((12, 40, 40))
    mask = np.zeros(volume.shape, bool)
    mask[6] = True
    filled = kreg.inpaint(volume, mask, spatial_axes=(0, 1, 2), spacing=spacing).image
    assert rms(filled[6], volume[6]) < 0.7 * rms((volume[5] + volume[7]) / 2, volume[6])


def test_spacing_shrinks_the_window_along_a_coarse_axis():
    volume, mask = scene((6, 24, 24)), scattered((6, 24, 24), 0.3)
    volume[::2] += 0.5  # far-apart slices have little in common
    errors = [
        rms(
            kreg.inpaint(volume, mask, spatial_axes=(0, 1, 2), spacing=s, quality="fast").image,
            volume,
        )
        for s in ((1, 1, 1), (8, 1, 1))
    ]
    assert errors[1] < 0.2 * errors[0]


def test_an_empty_mask_returns_a_copy():
    result = kreg.inpaint(IMAGE, np.zeros_like(MASK))
    np.testing.assert_array_equal(result.image, IMAGE)
    assert not np.shares_memory(result.image, IMAGE)
    assert result.converged
    assert result.settings["missing_pixels"] == 0


@pytest.mark.parametrize("quality", QUALITIES)
@pytest.mark.parametrize("shape", [(2,), (1, 2), (2, 2), (3, 40), (40, 1), (9, 9), (33, 47)])
def test_constant_and_tiny_images(shape, quality):
    image = np.full(shape, 7.5)
    image.flat[0] = np.nan
    np.testing.assert_allclose(kreg.inpaint(image, quality=quality).image, 7.5)
    image.flat[1:] = np.random.default_rng(0).random(image.size - 1)
    for result in (
        kreg.inpaint(image, quality=quality, keep_known=False),
        kreg.deblur(image, 0.5, quality=quality),
        kreg.superresolve(image, 2, quality=quality),
    ):
        assert np.abs(result.image - 0.5).max() < 3


def test_settings_are_complete_and_progress_only_rises():
    seen = []
    settings = kreg.inpaint(IMAGE, MASK, progress=seen.append).settings
    assert json.loads(json.dumps(settings)) == settings
    assert all(settings[key] > 0 for key in ("rho", "tol", "bandwidth", "window_radius"))
    fractions = [step.fraction for step in seen]
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    assert {"Estimating the guide", "Solving"} <= {step.stage for step in seen}


def test_importing_needs_neither_qt_nor_napari_nor_a_cache_folder():
    code = (
        "import sys, numba.core.caching as caching; caching.CacheImpl._locator_classes = [];"
        "import napari_kreg; assert not {'napari', 'qtpy'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("fraction", [0.02, 0.8])
def test_denoising_keeps_up_with_its_guide_however_much_is_missing(fraction):
    image = data.camera()[100:196, 200:296] / 255
    mask = scattered(image.shape, fraction)
    result = kreg.inpaint(noisy(image, 0.04), mask, keep_known=False, noise=0.04)
    assert psnr(result.image, image) > psnr(result.guide, image) - 0.25


def test_the_solve_does_not_flatten_bright_spots():
    spots = ndimage.gaussian_filter(scattered((128, 128), 0.002).astype(float), 1.3)
    image, mask = noisy(spots / spots.max(), 0.01), scattered((128, 128), 0.8)
    result = kreg.inpaint(image, mask)
    assert rms(result.image, image, mask) < 1.04 * rms(result.guide, image, mask)


def test_a_spot_on_the_rim_of_a_wide_hole_leaves_no_ghost_inside():
    points = scattered((128, 128), 0.003).astype(float)
    points[30:98, 30:98], points[64, 39] = 0, 1
    spots = ndimage.gaussian_filter(points, 1.5)
    mask = np.zeros(spots.shape, bool)
    mask[40:90, 40:90] = True
    filled = kreg.inpaint(noisy(spots / spots[64, 39], 0.005), mask).image
    assert filled[64, 40] > 0.7
    assert abs(filled[45:85, 48:85]).max() < 0.01
