"""Patterns as instruments make them, and specimens that only look like them."""

import pickle
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import analysis
from napari_kreg.instrument.sheet import Sheet

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SHAPE = (144, 176)
Y, X = np.indices(SHAPE)


def scene(seed=0, shape=SHAPE):
    """Cells on a level ground, with noise of σ = 5."""
    rng = np.random.default_rng(seed)
    blobs = ndimage.gaussian_filter(rng.normal(size=shape), 5)
    return 200 + 200 * np.maximum(blobs / blobs.std() - 0.5, 0) + rng.normal(0, 5, shape)


def normal(*shape, seed=9):
    return np.random.default_rng(seed).normal(size=shape)


def curtains(degrees):
    profile = ndimage.gaussian_filter1d(normal(600), 1)
    return 40 * ndimage.map_coordinates(profile, [200 + X + np.tan(np.radians(degrees)) * Y])


def left(result, clean, pattern):
    return np.std(result - clean) / np.std(pattern)


CLEAN = scene()
PATTERNS = {
    "rows": (15 * normal(144, 1), "lines", 1, 0.3),
    "leaning": (curtains(4), "lines", 0, 0.35),
    "steep": (curtains(-30), "lines", 0, 0.35),
    "in a part": (curtains(2) * (X > 80), "lines", 0, 0.5),
    "walk": (np.cumsum(20 * normal(144, 1), 0), "wander", 1, 0.25),
    "jumps": (10 * normal(144, 1) + 150 * (Y > 40) - 200 * (Y > 100), "wander", 1, 0.15),
    "amplifiers": (10 * normal(144, 3)[:, np.digitize(X[0], [50, 120])], "amplifiers", 1, 0.5),
    "ripple": (5 * np.sin(2 * np.pi * (0.117 * Y - 0.062 * X)), "ripple", None, 0.1),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_each_kind_is_found_named_and_removed(name):
    pattern, kind, along, most = PATTERNS[name]
    seen, result = analysis.find_stripes(CLEAN + pattern), kreg.destripe(CLEAN + pattern)
    assert (seen.kind, seen.along, result.settings["along"]) == (kind, along, along)
    assert seen.words in result.settings["removed"]
    assert left(result.image, CLEAN, pattern) < most


def test_shearing_follows_a_smooth_function():
    wave = Sheet.of(np.sin(0.5 * (X - 0.37 * Y))).upright(-0.37)
    rows = wave.read(*wave.whole)
    expected = np.sin(0.5 * (np.arange(wave.shape[1]) - 0.37 * 143))
    inside = ndimage.minimum_filter1d(np.isfinite(rows), 11, mode="constant")
    assert np.abs(rows - expected)[inside].max() < 0.01 < inside.mean()


def test_the_lean_is_found_near_a_given_axis():
    (plane,) = kreg.destripe((CLEAN + curtains(-7)).T, 1).settings["stripes"]
    assert plane["patterns"][0]["lean"] == pytest.approx(-7, abs=0.1)


def test_rows_and_columns_at_once():
    pattern = 15 * normal(144, 1) + 10 * normal(176, seed=1)
    assert left(kreg.destripe(CLEAN + pattern).image, CLEAN, pattern) < 0.35


def test_stripes_that_remain_are_named():
    with pytest.warns(UserWarning, match="still has horizontal stripes"):
        result = kreg.destripe(CLEAN + 15 * normal(144, 1), along=0)
    assert result.settings["removed"] == "Found no stripes that run this way."


def test_curtains_that_are_strong_bright_and_fading_go_and_pores_stay():
    rng, pores = np.random.default_rng(4), ndimage.gaussian_filter(normal(*SHAPE), 5) > 0.06
    clean = ndimage.gaussian_filter(np.where(pores, 10.0, 100), 0.8) + normal(*SHAPE, seed=1)
    gains = np.ones(SHAPE)
    for place, start, height in rng.uniform((-5, -100, -0.2), (180, 100, 0.6), (70, 3)):
        along = np.exp(-np.abs(Y - start) / 200) / (1 + np.exp((start - Y) / 4))
        gains += height * along * ridges(X - 0.035 * Y - place)
    result = kreg.destripe(clean * gains)
    assert result.settings["stripes"][0]["kind"] == "gain"
    logs = np.log([gains, result.image / clean])
    before, after = (logs - ndimage.gaussian_filter1d(logs, 5))[:, ~pores].std(axis=1)
    assert after < 0.4 * before
    rim = ndimage.binary_dilation(pores, iterations=5) & ~pores
    far = ~ndimage.binary_dilation(pores, iterations=8)
    kept = result.image / clean
    for part, tolerance in (rim, 0.03), (pores, 0.06):
        assert kept[part].mean() == pytest.approx(kept[far].mean(), rel=tolerance)


def test_shadows_that_fan_out_go():
    profile = ndimage.gaussian_filter1d(normal(600), 1)
    shadows = np.exp(0.2 * ndimage.map_coordinates(profile, [300 + (Y - 72) / (1 + X / 1500)]))
    image = CLEAN * shadows
    assert analysis.find_stripes(image).along == 1
    assert np.std(np.log(kreg.destripe(image).image / CLEAN)) < 0.5 * np.std(np.log(shadows))


def test_a_few_shadows_go_although_they_are_not_suggested():
    image = CLEAN * (1 - 0.5 * ridges(X - 50) - 0.4 * ridges((X - 120) / 2))
    assert analysis.find_stripes(image) is None
    with warnings.catch_warnings(action="ignore"):
        assert left(kreg.destripe(image).image, CLEAN, image - CLEAN) < 0.5


def test_an_edge_along_the_stripes_gets_no_halo():
    clean = CLEAN + ndimage.gaussian_filter(200.0 * (X > 80), 1.5)
    error = kreg.destripe(clean + 10 * normal(176)).image - clean
    assert np.abs(error[:, np.r_[60:76, 86:100]] - error.mean()).max() < 6


def turned(degrees):
    return X * np.cos(np.radians(degrees)) + Y * np.sin(np.radians(degrees))


def ridges(places, period=None):
    return np.exp(-0.5 * ((places if period is None else places % period - period / 2) / 1.4) ** 2)


SPECIMENS = {
    "edges": 200.0 * (X >= 88) + 100 * (Y >= 72),
    "dots": 200 * ridges(X, 9) * ridges(Y, 9),
    "faint lattice": 4 * sum(np.cos(0.7 * turned(a)) for a in (10, 70, 130)),
    "grating": 100 * ridges(X, 13.3),
    "lit bars": (CLEAN - 200) * 0.5 * np.cos(turned(20)),
}


@pytest.mark.parametrize("name", SPECIMENS)
def test_a_straight_or_periodic_specimen_is_left_alone(name):
    image = CLEAN + SPECIMENS[name]
    np.testing.assert_array_equal(kreg.destripe(image).image, image)
    assert analysis.find_stripes(image) is None


def test_a_lattice_survives_the_stripes_on_it():
    clean, pattern = CLEAN + SPECIMENS["dots"], 20 * normal(176)
    assert left(kreg.destripe(clean + pattern).image, clean, pattern) < 0.5


@pytest.mark.parametrize("photons", [0.05, 50])
def test_noise_is_no_pattern(photons):
    assert analysis.find_stripes(np.random.default_rng(0).poisson(photons, (5, 96, 96))) is None


def test_a_frame_that_is_mostly_padding():
    clean, pattern = CLEAN[:64, :80], 30 * normal(80)
    result = kreg.destripe(np.pad(clean + pattern, ((0, 50), (10, 150))), 0).image
    np.testing.assert_allclose(result[:64, 10:90], kreg.destripe(clean + pattern, 0).image, atol=1)
    assert np.count_nonzero(result) == clean.size


FRAMES = np.stack([scene(seed, (64, 96)) for seed in range(10)])
SENSOR = 4 * normal(96)


def test_what_frames_share_is_measured_from_them_all():
    stack = FRAMES + SENSOR
    stack[4] = FRAMES[4]
    result = kreg.destripe(stack)
    alone = left(kreg.destripe(stack[0]).image, FRAMES[0], SENSOR)
    assert left(result.image[0], FRAMES[0], SENSOR) < 0.85 * alone
    assert "all frames" in result.settings["removed"]
    np.testing.assert_array_equal(result.image[4], FRAMES[4])
    lazy = pickle.loads(pickle.dumps(kreg.destripe(da.from_array(stack, (3, 40, 40))).image))
    np.testing.assert_allclose(lazy, result.image, atol=1e-3)


def test_what_files_share_is_handed_to_destripe():
    shared = analysis.shared_stripes(frame + SENSOR for frame in FRAMES)
    assert "vertical stripes" in shared.words
    assert left(kreg.destripe(FRAMES[0] + SENSOR, shared=shared).image, FRAMES[0], SENSOR) < 0.4
    with pytest.raises(ValueError, match="images like this one"):
        kreg.destripe(CLEAN, shared=shared)
    with pytest.raises(ValueError, match="Image 1"):
        analysis.shared_stripes([CLEAN, FRAMES[0]])


def test_frames_with_stripes_of_their_own_share_none():
    assert analysis.shared_stripes(FRAMES + 10 * normal(10, 1, 96)) is None
    assert analysis.shared_stripes([]) is None


def test_a_lazy_plane_larger_than_memory_is_read_in_windows():
    clean = scene(0, (1100, 900))
    pattern = 5 * np.sin(2 * np.pi * (0.117 * np.arange(1100)[:, None] + 0.21 * np.arange(900)))
    result = kreg.destripe(da.from_array(clean + pattern, 550), memory="16MB").image
    tracemalloc.start()
    corner = result[-50:].compute(scheduler="sync")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6
    assert left(corner, clean[-50:], pattern) < 0.05
    with pytest.raises(ValueError, match="raise memory"):
        kreg.destripe(clean, memory="1MB")


@pytest.mark.parametrize("tile", [(0, 1, 1, 0), (0, 3, 2, 1), (1, -1), (2, -1, 0, 0, 1, -2, 1, -1)])
def test_a_sensors_repeating_columns_are_no_jumps(tile):
    pattern = 15.0 * np.resize(tile, 176)
    assert left(kreg.destripe(CLEAN + pattern).image, CLEAN, pattern) < 0.35


@pytest.mark.parametrize(
    "image",
    [
        CLEAN + 150 * sum(ridges(turned(6) - at) for at in (20, 31, 55, 63, 90, 121, 140)),
        CLEAN + 200 * sum(ridges(1.4 * (X - at)) for at in 88 + 50 * normal(28)),
        np.random.default_rng(0).poisson(CLEAN[40] * (1 + 0.5 * np.exp(-(Y % 50) / 12))),
    ],
    ids=["scattered fibres", "crowded fibres", "a line scan"],
)
def test_a_specimens_lines_are_not_suggested_and_are_never_removed_in_silence(image):
    assert analysis.find_stripes(image) is None
    with pytest.warns(UserWarning, match="own fibres"):
        assert "wander" not in kreg.destripe(image).settings["removed"]


def test_a_bundle_of_fibres_is_not_suggested_and_is_never_removed_in_silence():
    rng, (rows, columns) = np.random.default_rng(62), np.indices((256, 256)) - 128
    light = np.full((256, 256), 20.0)
    for _ in range(60):
        angle = np.radians(rng.normal(5, 2))
        distance = columns * np.cos(angle) + rows * np.sin(angle) - rng.uniform(-150, 150)
        light += rng.uniform(50, 150) * np.exp(-(distance**2) / 2.88)
    image = rng.poisson(light)
    assert [step.task for step in kreg.suggest(image).steps] == ["denoise"]
    with pytest.warns(UserWarning, match="own fibres"):
        kreg.destripe(image)
