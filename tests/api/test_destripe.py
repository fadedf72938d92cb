import doctest
import importlib

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage, sparse

import napari_kreg as kreg
from napari_kreg.cli import main
from napari_kreg.method.destriping import equations, penalties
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


@pytest.mark.parametrize("count", [1, 3])
def test_the_probed_equations_are_those_of_the_dense_matrices(count):
    rng, shape, knots = np.random.default_rng(1), (24, 17), np.array([0, 11, 24])
    image, response = rng.normal(size=shape), rng.uniform(0.5, 2, shape)

    def penalty_for(rows):
        return penalties.kernel_penalty(image[rows], response[rows], response[rows] > 0)

    modes = np.linalg.qr(rng.normal(size=(3, count)))[0]
    pieces = [
        equations.Piece(strip, rows, image[rows], response[rows], penalty_for(rows))
        for strip, rows in equations.pieces_of(knots, 17)
    ]
    matrix, right = equations.normal_equations(pieces, penalties.KERNEL_REACH, 17, knots, modes)
    basis = np.einsum("rc,cj,rk->jkrc", response, np.eye(17), equations.tents(knots) @ modes)
    basis = basis.reshape(-1, *shape)
    top, bottom = penalty_for(slice(0, 11)), penalty_for(slice(11, 24))
    products = np.array([np.vstack([top(b[:11]), bottom(b[11:])]).ravel() for b in basis])
    np.testing.assert_allclose(
        matrix.toarray(), products @ basis.reshape(17 * count, -1).T, atol=1e-4
    )
    np.testing.assert_allclose(right, products @ image.ravel(), atol=1e-4)


def test_the_solve_gives_the_stripes_share_of_the_joint_minimiser():
    rng = np.random.default_rng(2)
    matrix, prior, spared = (a @ a.T + np.eye(9) for a in rng.normal(size=(3, 9, 9)))
    right = rng.normal(size=9)
    joint = np.block(
        [[matrix + np.linalg.inv(prior), matrix], [matrix, matrix + np.linalg.inv(spared)]]
    )
    found = equations.solve(
        sparse.csr_array(matrix), right, *map(sparse.csr_array, (prior, spared))
    )
    np.testing.assert_allclose(found, np.linalg.solve(joint, np.tile(right, 2))[:9])


@pytest.mark.parametrize(
    ("kind", "striped", "most"),
    [
        ("offset", STRIPED, 0.2),
        ("gain", 100 + (CLEAN - 100) * (1 + 0.1 * WHITE), 0.3),
        ("offset", CLEAN + 30 * WHITE * np.linspace(1, 0, SHAPE[0])[:, None], 0.3),
        ("offset", CLEAN + 60 * (np.arange(SHAPE[1]) % 37 == 9), 0.15),
    ],
    ids=["offsets", "gains", "fading", "sparse"],
)
def test_stripes_go_and_the_noise_stays(kind, striped, most):
    before = striped.copy()
    result = kreg.destripe(striped, along=0)
    assert result.settings["stripes"][0]["kind"] == kind
    assert left(result.image, striped) < most
    np.testing.assert_array_equal(striped, before)


@pytest.mark.parametrize("stripes", [0, 20])
def test_a_fibre_along_the_stripes_survives(stripes):
    fibre = 150 * np.exp(-0.5 * ((np.arange(SHAPE[1]) - 90.3) / 1.5) ** 2)
    result = kreg.destripe(CLEAN + fibre + stripes * WHITE, along=0).image
    assert (result - CLEAN).mean(axis=0) @ fibre / (fibre @ fibre) == pytest.approx(1, abs=0.2)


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
    assert left(result[sound], image[sound], CLEAN[sound]) < 0.2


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
