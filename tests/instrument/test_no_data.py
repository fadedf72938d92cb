"""Padding, no-data values, colour mosaics and wrapped phases."""

import dask.array as da
import numpy as np
import pytest
from references import camera, rms, scattered, scene
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import analysis

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Y, X = np.indices((120, 140))
LIGHT = 10 + 200 * ndimage.gaussian_filter(scene(Y.shape), 1.5)
RAW = np.rint(camera(LIGHT))
TRUTH = 2 * LIGHT + 100
PADDINGS = {"border": (Y < 3) | (X < 5), "tile": (Y < 50) & (X > 80), "wedge": X + Y < 70}
TASKS = {
    "denoise": lambda image, **k: kreg.denoise(image, quality="fast", **k),
    "deblur": lambda image, **k: kreg.deblur(image, 1.0, quality="fast", **k),
}


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize(
    ("padding", "value"), [("border", 0), ("tile", 65535), ("wedge", -9999), ("tile", 300)]
)
def test_padding_is_left_out_comes_back_and_is_mentioned(task, padding, value):
    blank = PADDINGS[padding]
    result, usual = TASKS[task](np.where(blank, value, RAW)), TASKS[task](RAW)
    assert np.mean(result.image[blank] == value) > 0.99
    assert result.settings["no_data"] == [value]
    assert f"no data (pixels of {value})" in result.settings["noise_description"]
    beside = ndimage.binary_dilation(blank, iterations=8) & ~blank
    assert rms(result.image, TRUTH, beside) < 1.6 * rms(usual.image, TRUTH, beside)


def test_padding_is_kept_in_lazy_tiles_on_finer_pixels_and_in_a_series():
    blank = PADDINGS["tile"]
    image = np.where(blank, 0, RAW)
    lazy = TASKS["denoise"](da.from_array(np.tile(image, (2, 2)), 70), memory="20MB").image
    assert lazy.npartitions > 1
    assert not lazy.compute()[np.tile(blank, (2, 2))].any()
    assert not kreg.superresolve(image, 2, quality="fast").image[::2, ::2][blank].any()
    series = np.stack([np.where(blank, 0, np.rint(camera(LIGHT, seed))) for seed in range(3)])
    assert not TASKS["denoise"](series, time_axis=0).image[:, blank].any()


def test_a_fill_beside_padding_takes_none_of_it():
    hole = (abs(Y - 52) < 3) & (X > 90) & (Y >= 50)
    filled = kreg.inpaint(np.where(PADDINGS["tile"], 0, RAW), hole).image
    assert abs(np.mean((filled - TRUTH)[hole])) < 10


@pytest.mark.parametrize("value", [-3.4e38, -9999])
@pytest.mark.parametrize("task", [TASKS["denoise"], lambda image: kreg.destripe(image, along=0)])
def test_one_no_data_pixel_spoils_nothing(task, value):
    image = RAW + np.random.default_rng(0).normal(0, 20, 140).astype(np.float32)
    marked = np.where((Y == 5) & (X == 5), np.float32(value), image)
    result = task(marked).image
    assert result[5, 5] == np.float32(value)
    assert rms(result, task(image).image, np.s_[:, 30:]) < 1


@pytest.mark.parametrize(
    "image", [(RAW - 280).clip(0), RAW.clip(0, 380), np.pad(np.ones((30, 30)), 20)]
)
def test_a_cut_off_background_a_saturated_top_and_a_drawing_are_data(image):
    assert TASKS["denoise"](image).settings["no_data"] == []


@pytest.mark.parametrize("task", TASKS)
def test_a_raw_colour_mosaic_is_taken_colour_by_colour(task):
    truth = (LIGHT * np.array([0.5, 1, 0.3])[Y % 2 + X % 2])[:-1, 1:]
    image = camera(truth)
    result = TASKS[task](image)
    assert "colour by colour" in result.settings["noise_description"]
    assert rms(result.image, 2 * truth + 100) < 0.8 * rms(image, 2 * truth + 100)
    hot = scattered(image.shape, 0.002)
    assert np.mean(analysis.find_defects(image + 500 * hot)[hot] > 0) > 0.9
    with pytest.warns(UserWarning, match="colour mosaic"):
        kreg.superresolve(image[:48, :48], 2, 0, quality="fast", max_iter=1)


def test_a_wrapped_phase_draws_a_warning():
    phase = np.angle(np.exp(1j * (0.2 * X + LIGHT / 40)))
    with pytest.warns(UserWarning, match="wrapped phase"):
        kreg.inpaint(phase, scattered(phase.shape, 0.01), quality="fast")
