import tracemalloc

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data, draw

import napari_kreg as kreg
from napari_kreg.analysis import Defect, describe_defects, find_defects


def scene(seed=0, shape=(96, 96)):
    """Smooth blobs around 1000, with noise of σ = 2."""
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 4)
    return 1000 + 40 * blobs / blobs.std() + np.random.default_rng(seed + 1).normal(0, 2, shape)


def labelled(labels, kind):
    return sorted(map(tuple, np.argwhere(labels == kind).tolist()))


@pytest.mark.parametrize("dtype", [np.uint16, np.int32, np.float32, ">f8"])
def test_hot_and_dead_pixels_are_told_apart_also_on_the_rim(dtype):
    image = scene()
    hot, dead = [(0, 0), (1, 40), (50, 50), (95, 20)], [(20, 95), (70, 30)]
    image[tuple(np.transpose(hot))] += 60
    image[tuple(np.transpose(dead))] -= 60
    image = image.astype(dtype)
    before = image.copy()
    labels = find_defects(image)
    assert labelled(labels, Defect.HOT) == hot
    assert labelled(labels, Defect.DEAD) == dead
    assert np.count_nonzero(labels) == 6
    np.testing.assert_array_equal(image, before)


def test_bad_pixels_do_not_hide_each_other():
    image, bad = scene(), np.zeros((96, 96), bool)
    bad[10, 10:12] = bad[40:42, 40:42] = bad[70, 70] = bad[70, 72] = True
    np.testing.assert_array_equal(find_defects(image + 500 * bad) > 0, bad)


@pytest.mark.parametrize("width", [0.8, 1.5])
@pytest.mark.parametrize("peak", [30, 3000])
def test_puncta_survive(width, peak):
    rng = np.random.default_rng(0)
    rows, columns = np.mgrid[:96, :96]
    image = rng.normal(100, 1, (96, 96))
    for y, x in np.mgrid[8:96:16, 8:96:16].reshape(2, -1).T + rng.random((36, 2)):
        image += peak * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * width**2))
    assert not find_defects(image).any()


@pytest.mark.parametrize("photons", [0.02, 2, 500])
def test_photon_noise_is_not_a_defect(photons):
    counts = np.random.default_rng(0).poisson(photons * np.linspace(0.2, 1, 200), (200, 200))
    assert (find_defects(counts) > 0).mean() < 0.001


def test_units_do_not_matter():
    image = scene()
    image[30, 30] += 30
    image[60] += 30
    np.testing.assert_array_equal(find_defects(image * 1e-7 - 3e-4), find_defects(image))


def test_a_faint_pixel_is_found_only_when_it_persists():
    stack = np.stack([scene(seed, (48, 48)) for seed in range(24)])
    stack[:, 20, 20] += 6
    stack[3, 30, 10] += 2000
    assert not find_defects(stack[0]).any()
    labels = find_defects(stack)
    assert (labels[:, 20, 20] == Defect.HOT).all()
    assert np.flatnonzero(labels[:, 30, 10]).tolist() == [3]
    np.testing.assert_array_equal(find_defects(da.from_array(stack, chunks=(5, 48, 48))), labels)


def test_dropped_and_striped_lines():
    image, bad = scene(), np.zeros((96, 96), bool)
    image[20:23] += 25
    image[26] += 25  # the three good rows between these two must stay
    image[:, 50] *= 0.9
    image[0] -= 30
    image[60:72] = 0
    image[:, 95] = 4095
    bad[[0, 20, 21, 22, 26]] = bad[60:72] = bad[:, [50, 95]] = True
    np.testing.assert_array_equal(find_defects(image) == Defect.LINE, bad)
    assert not (find_defects(image, lines=False) == Defect.LINE).any()


def test_real_edges_and_fibres_across_the_frame_are_not_lines():
    rows = np.arange(96)[:, None]
    image = scene() + 300 * (rows > 70) + 300 * np.exp(-((rows - 30.3) ** 2) / 2)
    assert not find_defects(image).any()


def test_saturation_is_found_only_where_the_image_clips():
    image = scene()
    assert not find_defects(image, saturated=True, pixels=False).any()
    clipped = np.minimum(image, 1050)
    for level in (True, 1050):
        found = find_defects(clipped, saturated=level) == Defect.SATURATED
        np.testing.assert_array_equal(found, image >= 1050)


def test_no_data_values_are_matched_in_the_images_precision():
    image = scene().astype(np.float32)
    image[10:30, 10:30] = -9999.9
    image[50, 50] = np.nan
    labels = find_defects(image, nodata=-9999.9)
    assert (labels == Defect.NODATA).sum() == np.count_nonzero(labels) == 401


def test_a_defect_in_any_channel_is_labelled():
    image = np.stack([scene(), 1e-3 * scene(1), np.ones((96, 96))], axis=1)
    image[5, 1, 7] += 0.1
    labels = find_defects(image, channel_axis=1, saturated=True)
    assert labels.shape == (96, 96)
    assert np.argwhere(labels).tolist() == [[5, 7]]
    assert describe_defects(labels) == "Found 1 pixel (0.0109%): 1 hot."


@pytest.mark.parametrize("shape", [(1, 1), (2, 40), (3, 3), (40, 40)])
def test_tiny_and_constant_images_are_clean(shape):
    assert describe_defects(find_defects(np.full(shape, 7), saturated=True)) == "Found no defects."


def test_cancelling():
    def cancel(_):
        raise kreg.Cancelled

    with pytest.raises(kreg.Cancelled):
        find_defects(scene(), progress=cancel)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="complex"):
        find_defects(scene() * 1j)
    with pytest.raises(ValueError, match="threshold"):
        find_defects(scene(), threshold=0)
    with pytest.raises(ValueError, match="single number"):
        find_defects(3.0)


def test_several_no_data_values():
    image = scene()
    image[5, 5], image[9, 9] = -1, -2
    assert labelled(find_defects(image, nodata=[-1, -2]), Defect.NODATA) == [(5, 5), (9, 9)]
    with pytest.raises(TypeError, match="nodata"):
        find_defects(image, nodata="none")


@pytest.mark.parametrize("height", [30, -30])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_streaks_along_part_of_a_line(height, turn):
    bad = np.zeros((96, 96), bool)
    bad[10, 20:50] = bad[30:32, :25] = bad[50:53, 60:] = bad[70, 10:26] = bad[70, 50:70] = True
    labels = find_defects(turn(scene() + height * bad))
    np.testing.assert_array_equal(labels, Defect.STREAK * turn(bad))


def test_cosmic_ray_tracks_even_where_they_cross():
    bad = np.zeros((96, 96), bool)
    for ends in [(10, 10, 25, 22), (10, 22, 25, 12), (50, 40, 53, 58), (80, 90, 86, 95)]:
        bad[draw.line(*ends)] = True
    labels = find_defects(scene() + bad * np.random.default_rng(0).uniform(100, 400, bad.shape))
    np.testing.assert_array_equal(labels > 0, bad)
    assert (labels[bad] == Defect.TRACK).mean() > 0.9


@pytest.mark.parametrize("width", [0.7, 1.2])
@pytest.mark.parametrize("height", [30, 3000])
def test_short_fibres_are_neither_streaks_nor_tracks(width, height):
    fibres = np.zeros((96, 96))
    for ends in [(10, 10, 10, 50), (30, 20, 70, 20), (30, 40, 60, 70), (80, 30, 86, 80)]:
        fibres[draw.line(*ends)] = 1
    labels = find_defects(scene() + height * ndimage.gaussian_filter(fibres, width))
    assert not np.isin(labels, [Defect.STREAK, Defect.TRACK]).any()


def test_wide_gaps_are_found_but_not_a_drawings_background():
    bad = np.zeros((96, 96), bool)
    bad[20:50] = bad[:, 60:80] = True
    np.testing.assert_array_equal(find_defects(np.where(bad, -1, scene())), Defect.LINE * bad)
    assert not find_defects(np.pad(np.ones((40, 80)), ((28, 28), (8, 8)))).any()


def test_a_blank_plane_is_found_but_not_the_empty_end_of_a_volume():
    stack = np.stack([scene(seed, (32, 32)) for seed in range(4)])
    stack[2] = 0
    assert (find_defects(stack) == Defect.BLANK).mean(axis=(1, 2)).tolist() == [0, 0, 1, 0]
    assert not (find_defects(np.maximum(stack - 1030, 0)) == Defect.BLANK).any()


def sections():
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(16, 64, 64)), (5, 2, 2))
    return 1000 + 100 * blobs / blobs.std() + np.random.default_rng(1).normal(0, 5, blobs.shape)


def test_sections_that_are_noise_dim_or_out_of_place_are_spoilt():
    stack = sections()
    stack[3] = np.random.default_rng(2).normal(1000, 5, (64, 64))
    stack[7] *= 0.3
    stack[11] = np.roll(stack[11], (17, -21), (0, 1))
    spoilt = (find_defects(stack) == Defect.SPOILT).mean(axis=(1, 2))
    assert np.flatnonzero(spoilt).tolist() == np.flatnonzero(spoilt > 0.9).tolist() == [3, 7, 11]
    assert Defect.SPOILT not in find_defects(stack, lines=False)


def test_a_flash_a_cut_and_channels_that_take_turns_spoil_no_section():
    flash, cut, turns = sections(), sections(), sections()
    flash[7] *= 2
    cut[8:] = cut[8:, ::-1]
    turns[::2] = turns[::2, ::-1]
    for stack in (flash, cut, turns):
        assert Defect.SPOILT not in find_defects(stack, pixels=False)


@pytest.mark.parametrize("picture", [data.immunohistochemistry, data.grass])
def test_texture_is_not_taken_for_hot_pixels(picture):
    image = np.atleast_3d(picture()[100:356, 100:356])
    assert np.count_nonzero(find_defects(image, channel_axis=-1)) <= 5


@pytest.mark.parametrize("peak", [0.4, 3])
def test_single_photons_that_stand_above_the_read_noise_are_light(peak):
    rng, (y, x) = np.random.default_rng(0), np.indices((192, 192))
    photons = rng.poisson(peak * np.exp(-((np.hypot(y - 90, x - 80) / 40) ** 2)))
    image = 100 + 30 * photons + rng.normal(0, 2, photons.shape)
    image[20, 170] += 900
    labels = find_defects(image)
    assert labels[20, 170] == Defect.HOT
    assert np.mean(labels > 0) < 0.0005


@pytest.mark.parametrize("spike", [(29, 40), (30, 40), (32, 33)])
def test_a_hot_pixel_does_not_hide_the_streak_that_it_touches(spike):
    image, bad = scene(), np.zeros((96, 96), bool)
    bad[30:32, 30:50] = True
    image[spike] += 2000
    found = find_defects(image + 40 * bad) > 0
    bad[spike] = True
    np.testing.assert_array_equal(found, bad)


def test_a_column_that_hardly_responds_is_found_whole():
    image = scene()
    image[:, 40] = 1000 + 0.1 * (image[:, 40] - 1000)
    image[:, 70:72] = 1000 + 2 * (image[:, 70:72] - 1000)
    labels = find_defects(image)
    assert (labels[:, [40, 70, 71]] == Defect.LINE).all()
    assert np.count_nonzero(labels) == 3 * 96


def test_hot_pixels_in_a_mosaic_whose_colours_differ_only_in_the_cells():
    y, x = np.indices((96, 96))
    image = np.maximum(scene() - 1020, 0) * np.array([1, 8, 20])[y % 2 + x % 2]
    image += np.random.default_rng(0).normal(100, 10, image.shape)
    hot = (y % 13 == 5) & (x % 11 == 3)
    assert (find_defects(image + 500 * hot)[hot] == Defect.HOT).mean() > 0.9


def test_a_large_lazy_plane_is_read_in_windows():
    image = np.tile(scene(), (6, 7))
    image[100, 20:400] += 50
    image[:, 300] += 50
    image[223:226, 224] += 500
    lazy = da.from_array(image, 300)
    find_defects(lazy[:40, :40])
    tracemalloc.start()
    labels = find_defects(lazy, memory="17MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 17e6
    assert (labels[image != np.tile(scene(), (6, 7))] > 0).all()
    with pytest.raises(ValueError, match="raise memory"):
        find_defects(lazy, memory="1MB")


@pytest.mark.parametrize("shape", [(64, 80), (300, 260)])
def test_a_smooth_image_without_noise_is_clean(shape):
    assert not find_defects(
        ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 4)
    ).any()
