"""Frames help each other, and each keeps what it alone shows."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import analysis
from napari_kreg.recipe import Recipe

SPECIMEN = np.exp(6 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 2))
GRID = np.indices((48, 48)) - 24.0
DUST = np.hypot(*GRID) < 5
FAST = {"quality": "fast"}


def turning(t):
    cos, sin = np.cos(0.03 * t), np.sin(0.03 * t)
    return np.stack([cos * GRID[0] - sin * GRID[1], sin * GRID[0] + cos * GRID[1]])


def drifting(t):
    return GRID + np.reshape([1.3 * t, -0.8 * t], (2, 1, 1))


def bending(t):
    return GRID + 0.4 * t * np.sin(GRID[::-1] / 12)


def filmed(motion=drifting, frames=9, photons=10):
    return photons * np.stack(
        [ndimage.map_coordinates(SPECIMEN, motion(t) + 60) for t in range(frames)]
    )


def camera(photons):
    return np.random.default_rng(1).poisson(photons).astype(np.float32)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def errors(task, truth, *arguments, where=..., **options):
    """Frame by frame, and together."""
    results = (task(*arguments, time_axis=axis, **FAST, **options) for axis in (None, 0))
    return [rms((result.image - truth)[where]) for result in results]


@pytest.mark.parametrize("motion", [drifting, turning, bending])
def test_motion_is_followed_while_the_specimen_bleaches(motion):
    truth = filmed(motion) * np.geomspace(1, 0.4, 9)[:, None, None]
    alone, together = errors(kreg.denoise, truth, camera(truth))
    assert together < 0.75 * alone


def test_a_flash_stays_in_its_frame():
    still, flash = filmed(lambda t: GRID), 25 * np.exp(-np.square(GRID).sum(axis=0) / 4.5)
    movie = camera(still + flash * (np.arange(9) == 4)[:, None, None])
    light = ((kreg.denoise(movie, time_axis=0, **FAST).image - still) * flash).sum(axis=(1, 2))
    light /= np.sum(flash**2)
    assert light[4] > 0.7
    assert abs(np.delete(light, 4)).max() < 0.12


def test_unrelated_frames_do_no_harm():
    truth = filmed(lambda t: turning(70 * t) + 7 * t, frames=4, photons=30)
    alone, together = errors(kreg.denoise, truth, camera(truth))
    assert together < 1.05 * alone


def test_dust_is_filled_with_what_other_frames_saw_and_known_pixels_stay():
    truth = filmed(photons=1000)
    movie = (camera(truth) * ~DUST).astype(np.uint16)
    alone, together = errors(kreg.inpaint, truth, movie, DUST, where=np.s_[:, DUST])
    assert together < 0.25 * alone
    result = kreg.inpaint(movie, DUST, time_axis=0, **FAST)
    np.testing.assert_array_equal(result.image[:, ~DUST], movie[:, ~DUST], strict=True)
    assert result.settings["missing_pixels"] == 9 * DUST.sum()


def migrating(frames=12, seed=0):
    """Bright cells, each on a course of its own."""
    rng, places = np.random.default_rng(seed), np.indices((80, 80))
    starts = np.indices((3, 3)).reshape(2, -1).T * 28 + 12
    paths = starts + np.cumsum(rng.normal(0, 1.5, (9, 2)) + rng.normal(0, 1, (frames, 9, 2)), 0)
    away = np.linalg.norm(places - paths[..., None, None], axis=2)
    return 20 + 200 * np.clip(8 - away, 0, 1).max(axis=1)


def test_cells_that_move_on_their_own_are_not_pasted_on_the_background():
    truth, dust = migrating(), np.tile(DUST[11:37, 11:37], (4, 4))[:80, :80]
    alone, together = (
        kreg.inpaint(camera(truth), dust, time_axis=axis, **FAST).image for axis in (None, 0)
    )
    empty = ndimage.maximum_filter(truth, (1, 5, 5)) == 20
    assert np.sum(together[empty] > 100) <= np.sum(alone[empty] > 100)
    assert rms((together - truth)[:, dust]) < rms((alone - truth)[:, dust])


def test_a_lost_frame_has_each_cell_halfway():
    truth = migrating(7)
    movie = camera(truth)
    mean, movie[3] = movie[[2, 4]].mean(axis=0), np.nan
    filled = kreg.inpaint(movie, time_axis=0, **FAST).image
    assert rms(filled[3] - truth[3]) < 0.9 * rms(mean - truth[3])


def test_a_hidden_cell_is_as_bright_as_just_before_and_after():
    cell, blind = np.hypot(*GRID) < 5, np.zeros((13, 48, 48), bool)
    truth = filmed(lambda t: GRID, 13) + cell * (60 - (np.arange(13)[:, None, None] - 6) ** 2)
    blind[6, 14:34] = True
    filled = kreg.inpaint(camera(truth), blind, time_axis=0, **FAST).image
    assert filled[6, cell].mean() == pytest.approx(truth[6, cell].mean(), rel=0.05)


def test_the_uncertainty_tells_seen_fills_from_guessed_ones():
    found = {}
    for name, motion in (("seen", drifting), ("guessed", lambda t: GRID)):
        movie, options = camera(filmed(motion, photons=1000)), {"time_axis": 0, **FAST}
        filled = kreg.inpaint(movie, DUST, **options).image
        check = analysis.check_fill(movie, DUST, **options)
        deviation = analysis.uncertainty(movie, DUST, filled, check=check, **options)
        actual, found[name] = rms((filled - movie)[:, DUST]), rms(deviation[:, DUST])
        if name == "seen":
            assert [found[name], check.rmse] == pytest.approx([actual] * 2, rel=0.3)
        else:
            alone = analysis.uncertainty(movie, DUST, filled, **FAST)
            np.testing.assert_allclose(deviation, alone, rtol=1e-5)
        assert check.seen > 0.9 if name == "seen" else check.seen == 0
    assert found["seen"] < 0.4 * found["guessed"]


@pytest.mark.parametrize("lost", [[4], [0], [3, 4]])
def test_lost_frames_are_filled_along_the_motion(lost):
    truth = filmed(photons=1000)
    movie = camera(truth)
    movie[lost] = np.nan
    inner = np.s_[lost, 6:-6, 6:-6]
    for task in (kreg.denoise, kreg.inpaint):
        result = task(movie, time_axis=0, **FAST).image
        assert rms((result - truth)[inner]) < 0.1 * truth.std()
    deviation = analysis.uncertainty(movie, None, result, time_axis=0, **FAST)
    assert 0.5 < rms(deviation[inner]) / rms((result - camera(truth))[inner]) < 2


def test_a_dim_series_is_deblurred_together():
    truth = filmed()
    movie = camera(ndimage.gaussian_filter(truth, (0, 1.2, 1.2)))
    alone, together = errors(kreg.deblur, truth, movie, 1.2)
    assert together < 0.8 * alone


def test_shifts_by_fractions_of_a_pixel_give_detail_that_no_frame_has():
    truth = filmed(photons=10_000)
    movie = camera(truth.reshape(9, 12, 4, 12, 4).mean(axis=(2, 4)))
    alone, together = errors(kreg.superresolve, truth, movie, 4, 0.1, where=np.s_[:, 8:-8, 8:-8])
    assert together < 0.7 * alone


def test_volumes_with_channels_and_time_last():
    block = 15 * np.exp(
        12
        * ndimage.gaussian_filter(
            np.random.default_rng(0).normal(size=(2, 8, 24, 32)), (0, 2, 2, 2)
        )
    )
    truth = np.stack([block[..., t : t + 24] for t in range(6)], axis=-1)
    options = {"channel_axis": 0, "spatial_axes": (1, 2, 3), **FAST}
    alone, together = (
        rms(kreg.denoise(camera(truth), time_axis=axis, **options).image - truth)
        for axis in (None, -1)
    )
    assert together < 0.8 * alone


def test_a_lazy_series_reads_a_window_and_gives_the_same_frames():
    movie, read = camera(filmed(lambda t: drifting(t / 4), frames=40)[:, :24, :24]), set()

    def frame(block, block_id=None):
        read.add(block_id[0])
        return block

    lazy = da.from_array(movie, chunks=(1, -1, -1)).map_blocks(frame, meta=movie[:0, :0, :0])
    result = kreg.inpaint(lazy, DUST[12:36, 12:36], time_axis=0, **FAST).image
    read.clear()
    found = result[12].compute()
    assert set(range(4, 21)) <= read
    assert len(read) <= 17
    expected = kreg.inpaint(movie, DUST[12:36, 12:36], time_axis=0, **FAST).image
    np.testing.assert_array_equal(found, expected[12])


def test_tiles_leave_no_seam():
    truth = np.stack([10 * np.tile(SPECIMEN, 8)[:32, t : t + 1000] for t in range(4)])
    whole, tiled = (
        kreg.denoise(camera(truth), time_axis=0, memory=memory, **FAST) for memory in (None, "12MB")
    )
    assert rms(tiled.image - truth) < 1.03 * rms(whole.image - truth)


def test_one_frame_is_restored_as_an_image():
    image = camera(filmed(frames=1))
    result = kreg.denoise(image, time_axis=0, **FAST)
    np.testing.assert_array_equal(result.image, kreg.denoise(image, **FAST).image)
    assert result.settings["time_axis"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_axis": 3}, "time_axis is 3, but the image has shape"),
        ({"time_axis": "T"}, "time_axis is 'T'"),
        ({"time_axis": 0, "channel_axis": 0}, "time_axis and channel_axis"),
        ({"time_axis": 0, "spatial_axes": (0, 1, 2)}, "also one of spatial_axes"),
        ({"time_axis": 0, "channel_axis": 1}, "fewer than 2 spatial axes"),
        ({"time_axis": 0, "mask": np.ones((8, 8))}, "nothing to restore from"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kreg.denoise(np.ones((4, 8, 8)), **options)


def test_a_recipe_has_the_axis_only_if_it_is_used():
    assert "time_axis" not in Recipe(task="denoise").to_dict()
    recipe = Recipe.from_json(Recipe(task="denoise", time_axis=-1, **FAST).to_json())
    movie = camera(filmed(frames=3)).T
    expected = kreg.denoise(movie, time_axis=2, **FAST).image
    np.testing.assert_array_equal(recipe.run(movie).image, expected)
    assert "time_axis=-1" in recipe.python_call()


def test_cells_that_brighten_and_fade_together_are_followed():
    cells = np.exp(-np.square(np.hypot(*(GRID % 16 - 8))) / 6)
    course = np.sin(np.arange(17) / 2.5)[:, None, None]
    truth = 20 + cells * (20 + 10 * course)
    result = kreg.denoise(camera(truth), time_axis=0, **FAST).image
    change = (cells - cells.mean()) * (course - course.mean())
    assert np.sum(result * change) > 0.73 * np.sum(truth * change)
