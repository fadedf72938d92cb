import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from napari_kreg.repairs.dimming import lift


def lifted(planes, mask, offset=0.0):
    """With the plane's mean where it is left to a fill, and those pixels."""
    values = lift(planes, mask, offset)
    gaps = np.isnan(values)
    return np.where(gaps, np.nanmean(values), values), gaps.any(axis=1)


def specimen(shape, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1)
    return 100 + 10 * noise / noise.std()


def shadow(shape, radius, depth=0.5, softness=1.5):
    """The transmission of a soft ball, and a loose mask over it."""
    distance = np.linalg.norm(np.indices(shape).T - np.array(shape) / 2, axis=-1).T
    passed = 1 - depth * ndimage.gaussian_filter(1.0 * (distance < radius), softness)
    return passed, distance < radius + 3 * softness


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    ("shape", "radius", "softness"),
    [
        ((400,), 8, 1.5),
        ((72, 72), 10, 1.5),
        ((1, 72, 72), 10, 1.5),
        ((22, 26, 26), 4, 1.2),
        ((300, 300), 70, 6),
    ],
)
def test_what_shows_through_a_shadow_is_kept(shape, radius, softness):
    clean, (passed, mask) = specimen(shape), shadow(shape, radius, softness=softness)
    dimmed = (clean * passed + 50)[None, None]
    before = dimmed.copy()
    values, filled = lifted(dimmed, mask, offset=50)
    assert rms((values[0, 0] - 50 - clean)[mask]) < 7  # a fill misses by 10
    assert not filled.any()
    np.testing.assert_array_equal(values[..., ~mask], before[..., ~mask])
    np.testing.assert_array_equal(dimmed, before)


def test_a_mask_over_no_shadow_changes_little():
    clean, (_, mask) = specimen((72, 72)), shadow((72, 72), 10)
    assert rms((lifted(clean[None, None], mask)[0] - clean)[0, 0, mask]) < 2


def test_a_long_stroke_of_ink_is_lifted_across_its_pieces():
    clean = np.array([specimen((44, 200), seed) for seed in range(3)])
    layer = np.clip(
        (7 - abs(np.arange(44)[:, None] - 22 - 4 * np.sin(np.arange(200) / 30))) / 3, 0, 1
    )
    inked = clean * np.exp(-np.multiply.outer((1.0, 0.3, 0.6), layer))
    assert rms((lifted(inked[None], layer > 0)[0][0] - clean)[:, layer > 0]) < 5


def test_an_opaque_core_is_filled_and_recorded():
    clean, (passed, mask) = specimen((72, 72)), shadow((72, 72), 10, depth=1)
    values, filled = lifted((clean * passed)[None, None], mask)
    assert filled[0, passed < 0.05].all()
    assert not filled[0, ~mask].any()
    assert rms((values[0, 0] - clean)[mask]) < 14


def test_planes_share_the_transmission_and_each_has_its_own_nan_filled():
    clean, (passed, mask) = np.array([specimen((64, 64), s) for s in range(4)]), shadow((64, 64), 9)
    dimmed = (clean * passed)[:, None]
    dimmed[1, 0, 30:33, 30:33] = np.nan
    values, filled = lifted(dimmed, mask)
    np.testing.assert_array_equal(filled, np.isnan(dimmed[:, 0]))
    np.testing.assert_allclose(values[0] / dimmed[0], values[2] / dimmed[2], rtol=1e-5)
    assert rms((values[:, 0] - clean)[:, mask]) < 4


@pytest.mark.parametrize("level", [0.0, 7.0, -3.0])
def test_a_blank_stays_as_it_is(level):
    blank, (_, mask) = np.full((1, 2, 32, 32), level), shadow((32, 32), 2)
    np.testing.assert_allclose(lifted(blank, mask)[0], blank, atol=1e-4)


def test_a_mark_of_nan_or_with_too_little_around_it_is_filled():
    _, mask = shadow((32, 32), 2)
    holed = np.where(mask, np.nan, specimen((32, 32)))[None, None]
    assert np.isfinite(lifted(holed, mask)[0]).all()
    mask = np.arange(16).reshape(4, 4) > 3
    np.testing.assert_array_equal(lifted(specimen((1, 1, 4, 4)), mask)[1][0], mask)


def test_a_mask_over_everything_is_refused():
    with pytest.raises(ValueError, match="covers everything"):
        lifted(np.ones((1, 1, 8, 8)), np.ones((8, 8), bool))


def test_tissue_beside_a_blank_is_not_lifted_towards_the_blank():
    clean = np.moveaxis(data.immunohistochemistry()[325:445, 70:190], -1, 0).astype(float)
    reach = np.hypot(*(np.indices((120, 120)) - 60))
    passed = 1 - 0.45 * ndimage.gaussian_filter(1.0 * (reach < 34), 3)
    values, _ = lifted((clean * passed)[None], reach < 41)
    assert values[0][:, reach < 30].mean() == pytest.approx(clean[:, reach < 30].mean(), rel=0.1)


def test_a_dark_stroke_is_not_taken_for_busy_tissue():
    clean = np.moveaxis(data.immunohistochemistry()[190:330, 220:360], -1, 0).astype(float)
    rows, cols = np.indices((140, 140))
    ink = np.clip((11 - abs(rows - 40 - 0.5 * cols)) / 3, 0, 1)
    noise = np.random.default_rng(0).normal(0, 1.5, clean.shape)
    values, _ = lifted(
        (clean * np.exp(-np.multiply.outer((1.4, 0.5, 1), ink)) + noise)[None], ink > 0
    )
    assert values[0][:, ink > 0].mean() == pytest.approx(clean[:, ink > 0].mean(), rel=0.025)


def test_rounding_does_not_decide_the_lift_of_a_grey_shadow():
    clean = np.moveaxis(data.immunohistochemistry()[325:405, 70:150], -1, 0).astype(float)
    passed, mask = shadow((80, 80), 20)
    first, *others = (lifted(gain * (clean * passed)[None], mask)[0] / gain for gain in (1, 3, 7))
    np.testing.assert_allclose(others, [first, first], rtol=0.003)
