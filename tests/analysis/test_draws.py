import csv
import pickle

import cloudpickle
import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, stats

import napari_kreg as kreg
from napari_kreg.analysis import add_grain, draws, measure
from napari_kreg.analysis.fills import holes
from napari_kreg.analysis.fills.drawing import natural
from napari_kreg.analysis.fills.simulation import BATCH, simulate
from napari_kreg.degrade import random_mask
from napari_kreg.resolve import Step, resolve

FAST = {"quality": "fast"}
HOLE = np.zeros((64, 64), bool)
HOLE[26:38, 24:40] = True


def field(shape=(64, 64), width=1.5, noise=3.0, seed=0):
    rng = np.random.default_rng(seed)
    blobs = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return 200 + 20 * blobs / blobs.std() + noise * rng.normal(size=shape)


def squares(side, step, width):
    inside = (np.arange(side) - step // 2) % step < width
    return ndimage.label(np.outer(inside, inside))[0]


@pytest.mark.parametrize("borrowed", [True, False])
def test_simulations_of_a_gaussian_field_have_its_conditional_law(borrowed):
    image, hole = field((96, 96), noise=10), np.zeros((96, 96), bool)
    hole[45:50, 45:50] = True
    missing = hole if borrowed else hole | random_mask(hole.shape, fraction=0.4)
    rng = np.random.default_rng(0)
    drawn = np.hstack([simulate(image[None], missing, hole, rng)[..., 0] for _ in range(8)])

    rim = ndimage.binary_dilation(hole, iterations=8) & ~missing

    def between(a, b):
        lags = np.sum((np.argwhere(a)[:, None] - np.argwhere(b)) ** 2, axis=-1)
        return 400 * np.exp(-lags / (4 * 1.5**2)) + 100 * (lags == 0)

    weights = np.linalg.solve(between(rim, rim), between(rim, hole)).T
    variance = np.diag(between(hole, hole) - weights @ between(rim, hole)).mean()
    assert drawn.var(axis=1).mean() == pytest.approx(variance, rel=0.3)
    assert np.mean((drawn.mean(axis=1) - 200 - weights @ (image[rim] - 200)) ** 2) < 0.3 * variance


def test_intervals_hold_the_true_sums_and_are_no_wider_than_they_must_be():
    truth, labels = field((160, 160)), squares(160, 20, 6)
    table = measure(draws(np.where(labels, np.nan, truth), **FAST), labels)
    true = ndimage.sum(truth, labels, table["label"])
    assert 0.8 <= np.mean((table["sum_low"] <= true) & (true <= table["sum_high"])) <= 0.98
    assert (table["filled_share"] == 1).all()


def test_a_guide_that_shows_the_truth_narrows_the_intervals():
    truth, labels = field((96, 96), noise=0.3), squares(96, 24, 5)
    tables = (measure(draws(truth, labels, guide=g, **FAST), labels) for g in (None, truth))
    alone, guided = (np.mean(table["sum_high"] - table["sum_low"]) for table in tables)
    errors = [(kreg.inpaint(truth, labels, guide=g, **FAST).image - truth) for g in (None, truth)]
    assert errors[1].std() < 0.8 * errors[0].std()
    assert guided < 0.9 * alone


def test_grain_has_the_spectrum_of_correlated_noise():
    truth, mask = field((128, 128), width=0.8, noise=0), squares(128, 40, 20) > 0
    grainy = add_grain(np.where(mask, 200, truth), mask)
    for width in (0.6, 1.2, 2.4):
        ours, true = ((x - ndimage.gaussian_filter(x, width))[mask].std() for x in (grainy, truth))
        assert ours == pytest.approx(true, rel=0.15)


def test_a_draw_of_two_phases_has_two_phases():
    truth = 100.0 * (field((128, 128), width=2, noise=0) > 200)
    hole = np.pad(np.ones((30, 30), bool), 49)
    drawn = draws(truth, hole, count=4, **FAST)[:, hole]
    assert stats.kurtosis(drawn.ravel()) < -0.6  # a Gaussian has 0


def test_draws_are_seeded_blind_to_the_hole_and_the_same_for_any_count():
    image = field().astype(np.uint16)
    before, many = image.copy(), draws(image, HOLE, count=BATCH + 2, **FAST)
    assert (many.shape, many.dtype) == ((BATCH + 2, 64, 64), np.uint16)
    assert len({one.tobytes() for one in many}) == len(many)
    assert (many[:, ~HOLE] == image[~HOLE]).all()
    np.testing.assert_array_equal(draws(image * ~HOLE, HOLE, count=2, **FAST), many[:2])
    assert (draws(image, HOLE, count=2, seed=1, **FAST) != many[:2]).any()
    np.testing.assert_array_equal(image, before)

    job = resolve(Step("inpaint", FAST), image, HOLE)
    filled = kreg.inpaint(image, HOLE, **FAST).image
    np.testing.assert_array_equal(natural(job, filled, job.missing, 0), many[0])


def test_draws_that_do_not_fit_are_lazy_and_have_no_seam_between_parts(monkeypatch):
    monkeypatch.setitem(holes._CELL_SIDE, 2, 80)
    image, mask = field((48, 160), width=4, noise=0.1), np.zeros((48, 160), bool)
    mask[8:16, 30:130] = mask[32:40, 74:86] = True
    eager = draws(image, mask, count=30, **FAST)
    lazy = draws(image, mask, count=10**4, memory="100MB", **FAST)
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(pickle.loads(cloudpickle.dumps(lazy[:30])).compute(), eager)
    deviations = eager - eager.mean(axis=0)
    for rows in (np.s_[8:16], np.s_[32:40]):
        left, right = deviations[:, rows, 79].ravel(), deviations[:, rows, 80].ravel()
        assert np.corrcoef(left, right)[0, 1] > 0.8


def test_channels_vary_together_and_each_keeps_its_own_holes():
    plane = field()
    image = np.stack([plane, 500 - plane, field(seed=1), plane], axis=-1)
    mask = np.stack([HOLE, HOLE, HOLE.T, np.zeros_like(HOLE)], axis=-1)
    drawn = draws(da.from_array(image, 32), mask, count=6, channel_axis=-1, **FAST).compute()
    np.testing.assert_array_equal(np.ptp(drawn, axis=0) > 0, mask)
    deviations = (drawn - drawn.mean(axis=0))[:, HOLE]
    assert np.corrcoef(deviations[..., 0].ravel(), deviations[..., 1].ravel())[0, 1] < -0.95


@pytest.mark.parametrize("lost", [np.s_[6], np.s_[5:8, squares(32, 10, 4) > 0]])
def test_the_draws_of_a_volume_scatter_as_the_truth_does(lost):
    truth, mask = field((13, 32, 32), width=(0.8, 2, 2), noise=6), np.zeros((13, 32, 32), bool)
    mask[lost] = True
    drawn = draws(truth, mask, spatial_axes=(0, 1, 2), **FAST)[:, mask]
    error = np.mean((drawn.mean(axis=0) - truth[mask]) ** 2)
    assert 0.6 < drawn.var(axis=0).mean() / error < 1.6


def test_what_other_frames_saw_varies_by_little_more_than_the_noise():
    scene = field((64, 112), noise=0)
    movie = np.stack([scene[:, 8 * t : 8 * t + 64] for t in range(7)])
    movie += np.random.default_rng(1).normal(0, 1, movie.shape)
    alone, together = (
        draws(movie, HOLE, count=8, spatial_axes=(1, 2), time_axis=time, **FAST)[:, 3, HOLE]
        for time in (None, 0)
    )
    assert 0.7 < together.std(axis=0).mean() < 0.25 * alone.std(axis=0).mean()


def test_counts_stay_positive_and_nothing_is_drawn_where_nothing_varies():
    counts = np.random.default_rng(0).poisson(0.3, HOLE.shape).astype(np.float32)
    assert draws(counts, HOLE, **FAST).min() == 0
    assert (draws(np.full(HOLE.shape, 7, np.uint8), HOLE, count=2, **FAST) == 7).all()
    np.testing.assert_array_equal(draws(counts, count=2, **FAST), [counts, counts])


@pytest.mark.parametrize(
    "given", [{"count": 0}, {"count": 1.5}, {"seed": -1}, {"qualty": "fast"}, {"blend": False}]
)
def test_bad_keywords_are_refused_by_name(given):
    with pytest.raises((ValueError, TypeError), match=next(iter(given))):
        draws(field(), HOLE, **given)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_table_agrees_with_sums_taken_directly(lazy, tmp_path):
    rng, labels = np.random.default_rng(0), np.zeros((64, 64), np.uint32)
    labels[20:32, 24:40], labels[50:, 50:] = 70_000, 3
    drawn = np.where(HOLE, rng.normal(9, 1, (10, 2, 64, 64)), rng.normal(9, 1, (2, 64, 64)))
    table = measure(da.from_array(drawn, (4, 1, 30, 30)) if lazy else drawn, labels, channel_axis=0)
    assert (table["label"].tolist(), table["channel"].tolist()) == (
        [3, 3, 70_000, 70_000],
        [0, 1] * 2,
    )
    assert table["filled_share"].tolist() == [0, 0, 0.5, 0.5]
    assert table["sum_low"][0] == table["sum_high"][0]
    means = drawn[:, 1, labels == 70_000].mean(axis=1)
    low, high = stats.t.interval(0.9, 9, means.mean(), means.std(ddof=1) * np.sqrt(1.1))
    expected = min(low, means.min()), max(high, means.max())
    assert (table["mean_low"][3], table["mean_high"][3]) == pytest.approx(expected)
    assert table["sum"][3] == pytest.approx(means.mean() * 192)

    table.save(tmp_path / "objects.csv")
    rows = list(csv.DictReader((tmp_path / "objects.csv").read_text().splitlines()))
    assert (len(rows), rows[3]["label"], float(rows[3]["sum"])) == (4, "70000", table["sum"][3])


def test_a_mask_gives_the_filled_share_where_the_draws_agree():
    table = measure(np.ones((2, 64, 64), np.uint8), np.ones((64, 64), bool), mask=HOLE)
    assert table["filled_share"] == [HOLE.mean()]
    assert not len(measure(np.ones((2, 64, 64)), 0 * HOLE)["label"])


@pytest.mark.parametrize(
    "given",
    [
        {"draws": np.ones((1, 64, 64))},
        {"labels": HOLE[1:]},
        {"labels": HOLE / 2},
        {"labels": None},
        {"level": 90},
    ],
)
def test_what_cannot_be_measured_is_refused_by_name(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        measure(**{"draws": np.ones((3, 64, 64)), "labels": HOLE} | given)


def test_simulations_of_a_sparse_scan_do_not_grow_wilder_from_block_to_block():
    image, rng = field((96, 96), noise=0.3), np.random.default_rng(2)
    image[:, :48] = 200 + 0.3 * rng.normal(size=(96, 48))
    missing = random_mask(image.shape)
    few = missing & (rng.random(image.shape) < 0.05)
    together = simulate(image[None], missing, missing, rng)[few[missing]]
    apart = simulate(image[None], missing, few, rng)
    assert together.var(axis=1).mean() / apart.var(axis=1).mean() < 1.2
