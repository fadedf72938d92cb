import doctest
import importlib

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import fft, ndimage

import napari_kreg as kreg
from napari_kreg.cli import main
from napari_kreg.method.destriping import field
from napari_kreg.recipe import Recipe

SHAPE = (160, 192)
RNG = np.random.default_rng(0)
_BLOBS = ndimage.gaussian_filter(RNG.normal(size=SHAPE), 5)
CLEAN = 200 + 300 * np.maximum(_BLOBS / _BLOBS.std(), 0) + RNG.normal(0, 5, SHAPE)
WHITE = RNG.normal(size=SHAPE[1])
STRIPED = CLEAN + 20 * WHITE


def left(result, striped, clean=CLEAN):
    """The share of the stripes that is still there."""
    return np.nanstd(result - clean) / np.nanstd(striped - clean)


def test_the_solve_gives_the_minimiser_of_the_dense_problem():
    rng, (count, width) = np.random.default_rng(1), (5, 12)
    levels, amplitude = rng.normal(size=(count, width)), rng.uniform(0.5, 2, (count, width))
    weights = {lag: rng.uniform(0.1, 2, (count, width - lag)) for lag in (1, 4)}
    spectrum = rng.uniform(0, 1, (3, width)) * (np.arange(width) > 0)
    penalty = 0
    for lag, weight in weights.items():
        steps = np.kron(np.eye(count), np.eye(width)[lag:] - np.eye(width)[:-lag])
        penalty += steps.T @ np.diag(weight.ravel()) @ steps
    down, across = (fft.idct(np.eye(n), axis=0, norm="ortho") for n in (count, width))
    basis = amplitude.reshape(-1, 1) * np.kron(down[:, :3], across) * np.sqrt(spectrum).ravel()
    right = penalty @ levels.ravel()
    best = basis @ np.linalg.solve(basis.T @ penalty @ basis + np.eye(36), basis.T @ right)
    found = field.solve(weights, right.reshape(5, 12), spectrum, amplitude, 1 + spectrum, levels)
    np.testing.assert_allclose(found.ravel(), best, atol=2e-3)


@pytest.mark.parametrize(
    ("kind", "striped", "most"),
    [
        ("offset", STRIPED, 0.35),
        ("gain", 100 + (CLEAN - 100) * (1 + 0.1 * WHITE), 0.5),
        ("offset", CLEAN + 30 * WHITE * np.linspace(1, 0, SHAPE[0])[:, None], 0.45),
        ("offset", CLEAN + 60 * (np.arange(SHAPE[1]) % 37 == 9), 0.25),
    ],
    ids=["offsets", "gains", "fading", "sparse"],
)
def test_stripes_go_and_the_noise_stays(kind, striped, most):
    before = striped.copy()
    result = kreg.destripe(striped, along=0)
    assert result.settings["stripes"][0]["kind"] == kind
    assert left(result.image, striped) < most
    np.testing.assert_array_equal(striped, before)


def test_a_fibre_stays_or_a_warning_says_that_it_went_with_the_stripes():
    fibre = 150 * np.exp(-0.5 * ((np.arange(SHAPE[1]) - 90.3) / 1.5) ** 2)
    np.testing.assert_array_equal(kreg.destripe(CLEAN + fibre, along=0).image, CLEAN + fibre)
    with pytest.warns(UserWarning, match="own fibres"):
        kreg.destripe(STRIPED + fibre, along=0)


def test_a_strength_under_one_removes_that_share():
    whole, part = (kreg.destripe(STRIPED, strength=strength) for strength in (1, 0.4))
    np.testing.assert_allclose(STRIPED - part.image, 0.4 * (STRIPED - whole.image), atol=1e-9)
    assert part.settings["removed"].startswith("Removed 40% of offsets")
    recipe = Recipe.from_json(Recipe(task="destripe", strength=0.4).to_json())
    np.testing.assert_array_equal(recipe.run(STRIPED).image, part.image)
    with pytest.raises(ValueError, match="strength"):
        kreg.destripe(STRIPED, strength=0)


def test_a_strength_over_one_takes_broader_stripes_too():
    rng = np.random.default_rng(3)
    clean = rng.normal(0, 5, SHAPE)
    striped = clean + 10 * WHITE + 100 * ndimage.gaussian_filter1d(rng.normal(size=SHAPE[1]), 8)
    usual, strong = (left(kreg.destripe(striped, strength=n).image, striped, clean) for n in (1, 3))
    assert strong < 0.8 * usual


def test_one_column_that_is_far_off_is_levelled():
    clean = np.random.default_rng(0).normal(size=(64, 80))
    striped = clean + 300 * (np.arange(80) == 30)
    assert left(kreg.destripe(striped).image, striped, clean) < 0.02


@pytest.mark.parametrize("image", [CLEAN, STRIPED.T, np.full((20, 20), 7.0)])
def test_an_image_without_stripes_this_way_is_left(image):
    assert np.std(kreg.destripe(image, along=0).image - image) < 0.5


def test_units_do_not_matter():
    small = kreg.destripe(STRIPED * 1e-12 - 1e-9, along=0).image
    assert np.std((small + 1e-9) * 1e12 - kreg.destripe(STRIPED, along=0).image) < 0.2


def test_missing_pixels_give_no_evidence_and_padding_gets_no_stripes():
    image, mask = STRIPED.copy(), np.zeros(SHAPE, bool)
    mask[40:90, 50:53] = True
    image[mask], image[5, 5], image[:, 100], image[130:, :60] = 1e6, np.inf, np.nan, 0
    result = kreg.destripe(image, along=0, mask=mask).image
    np.testing.assert_array_equal(np.isnan(result), np.isnan(image))
    assert result[5, 5] == np.inf
    assert not result[130:, :60].any()
    sound = (image == STRIPED) & ~mask
    assert left(result[sound], image[sound], CLEAN[sound]) < 0.35


def test_stacks_channels_and_lazy_arrays_go_plane_by_plane():
    planes = np.stack([STRIPED[:48, :64], STRIPED[60:108, 100:164]]).astype(np.uint16)
    expected = np.stack([kreg.destripe(plane, along=0).image for plane in planes])
    assert expected.dtype == np.float32
    turned = kreg.destripe(planes.T, along=1, channel_axis=-1).image
    np.testing.assert_allclose(turned.T, expected, atol=1e-3)
    lazy = da.from_array(planes, chunks=(2, 20, 30))
    result = kreg.destripe(lazy, along=-2, mask=np.zeros((48, 64), bool)).image
    assert result.numblocks == (2, 1, 1)
    np.testing.assert_allclose(result.compute(), expected, atol=1e-3)


def test_the_recipe_and_the_command_give_the_functions_result(tmp_path):
    image = STRIPED[:64, :48].T.astype(np.float32)
    expected = kreg.destripe(image, along=1).image
    recipe = Recipe.from_json(Recipe(task="destripe", along=-1).to_json())
    np.testing.assert_array_equal(recipe.run(image).image, expected)
    source, target = tmp_path / "in.tif", tmp_path / "out.tif"
    tifffile.imwrite(source, image)
    assert main(["destripe", str(source), "--along", "-1", "-o", str(target)]) == 0
    np.testing.assert_array_equal(tifffile.imread(target), expected)


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (CLEAN, {"along": 2}, "not a spatial axis"),
        (CLEAN, {"along": 0.5}, "whole number"),
        (CLEAN[0], {"along": 0}, "two spatial axes"),
        (np.zeros((32, 32, 3)), {"along": 0}, "channel_axis"),
        (np.zeros((32, 32, 3)), {"along": 2, "channel_axis": 2}, "not a spatial axis"),
    ],
)
def test_bad_input_is_named(image, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        kreg.destripe(image, **options)


def test_the_docstrings_example():
    failed, attempted = doctest.testmod(importlib.import_module("napari_kreg.api.tasks"))
    assert attempted > 0 == failed
