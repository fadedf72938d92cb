"""The guides' compiled parts, against dense NumPy."""

import numpy as np
import pytest

from napari_kreg.method.guides.cosine import CosineDenoiser
from napari_kreg.method.guides.inpainting import channel_correlation
from napari_kreg.method.guides.kriging import krige
from napari_kreg.method.guides.low_rank import project_groups
from napari_kreg.method.guides.smooth import smooth_fill
from napari_kreg.method.patches import geometry
from napari_kreg.method.patches.geometry import prior_covariance
from napari_kreg.method.patches.matrices import multiply
from napari_kreg.method.patches.sheets import Sheets
from napari_kreg.runtime.jit import compiled

FLAT = (np.inf, 1.0, 1.0)
LAYOUTS = [
    ((1, 1, 70, 31), FLAT, 1),
    ((2, 1, 20, 23), FLAT, 2),
    ((1, 7, 12, 13), (1.0, 1.0, 1.0), 1),
]


def random_image(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def matched(image, spacing, joint, size=12):
    lattice = geometry.lattice_for(image.shape[1:], spacing, 11)
    groups = geometry.groups_for(lattice, len(image), spacing, 5, 11, joint)
    corners = geometry.corners_on_grid(groups, groups.patch, (0, 1, 2))
    groups.find(lattice.pad(image), corners, size)
    return groups, corners


def tent(groups, power):
    return groups.taper(power)[:, : groups.width].ravel()


@pytest.mark.parametrize("symmetric", [0, 1])
@pytest.mark.parametrize("side", [8, 24, 32])
def test_small_products(side, symmetric):
    a = random_image((15, side))[:13]  # a wide vector may be read past the end
    b = a if symmetric else random_image((15, side), 1)[:13]
    out = np.full(side * side + 16, np.nan, np.float32)
    compiled(multiply.py_func)(
        a.ravel(), 0, 1, side, b.ravel(), 0, side, out, side, 13, side, symmetric
    )
    np.testing.assert_allclose(out[:-16].reshape(side, side), a.T @ b, rtol=1e-5)


def test_groups_hold_the_nearest_patches_in_order():
    image = random_image((1, 1, 30, 40))
    groups, corners = matched(image, FLAT, 1)
    patches = np.lib.stride_tricks.sliding_window_view(image[0, 0], (5, 5))
    rows, columns = np.indices(patches.shape[:2])
    for (_, y, x), members in zip(corners, groups.members, strict=True):
        distances = np.sum((patches - patches[y, x]) ** 2, axis=(2, 3))
        distances[(abs(rows - y) > 11) | (columns < x - 12) | (columns > x + 11)] = np.inf
        found = distances[np.divmod(members - groups.lattice.origin, groups.lattice.row)]
        np.testing.assert_allclose(found, np.sort(distances, axis=None)[:12], rtol=1e-5)


@pytest.mark.parametrize(("shape", "spacing", "joint"), LAYOUTS)
def test_kriging_averages_gaussian_conditional_means(shape, spacing, joint):
    groups, _ = matched(random_image(shape), spacing, joint)
    known = random_image(shape, 2) < 0.6
    images = random_image(shape), random_image(shape, 1), np.where(known, 0.01, np.inf)
    estimate, data, variance = map(groups.lattice.pad, images)
    prior = 0.2 * np.kron(channel_correlation(images[0], joint), prior_covariance(groups, spacing))

    sums, weights = np.zeros((2, estimate.size))
    for members in groups.members:
        pixels = members[:, None] + groups.pixels
        patches = estimate.ravel()[pixels].astype(float)
        mean, covariance = patches.mean(axis=0), np.cov(patches.T, bias=True)
        spread = covariance.diagonal().mean()
        covariance += spread * prior
        for patch in pixels[:3]:
            noise = variance.ravel()[patch] + 3e-4 * spread
            seen = np.isfinite(noise)
            news = (data.ravel()[patch] - mean)[seen]
            solved = np.linalg.solve(covariance[seen][:, seen] + np.diag(noise[seen]), news)
            trust = (spread * (news @ solved + 1) / (seen.sum() + 1)) ** -0.4 * seen.mean() ** 1.5
            weights[patch] += trust * tent(groups, 0.7)
            sums[patch] += trust * tent(groups, 0.7) * (mean + covariance[:, seen] @ solved)

    kriged = krige(
        groups, Sheets(data.shape), estimate, data, variance, prior, 3, denoise=True
    ).ravel()
    assert np.count_nonzero(weights) == np.prod(shape)
    np.testing.assert_allclose(
        kriged[weights > 0], sums[weights > 0] / weights[weights > 0], atol=1e-4
    )


@pytest.mark.parametrize(("shape", "spacing", "joint"), LAYOUTS)
def test_the_low_rank_denoiser_shrinks_singular_values(shape, spacing, joint):
    groups, _ = matched(random_image(shape), spacing, joint)
    noisy, level = groups.lattice.pad(random_image(shape)), 0.4
    sums, weights = np.zeros((2, noisy.size))
    for members in groups.members:
        pixels = members[:, None] + groups.pixels
        patches = noisy.ravel()[pixels].astype(float)
        u, values, vt = np.linalg.svd(patches - patches.mean(axis=0), full_matrices=False)
        b = 1 / (1 + values**2 / len(patches) / level**2)
        np.add.at(sums, pixels, patches - u * (values * (3 * b**2 - 2 * b**3)) @ vt)
        np.add.at(weights, pixels, 1)
    denoised = project_groups(
        groups, Sheets(noisy.shape), noisy, np.full_like(noisy, level)
    ).ravel()
    np.testing.assert_allclose(
        denoised[weights > 0], sums[weights > 0] / weights[weights > 0], atol=1e-4
    )


@pytest.mark.parametrize("size", [8, 32])
def test_cosine_blocks_return_the_image_at_level_zero(size):
    image = random_image((2, 2, 75, 41))
    denoiser = CosineDenoiser(image.shape, size)
    for values in (image, 1 - image):  # the second call finds the sheets used
        denoised = denoiser(denoiser.lattice.pad(values), 0, (0, 3, 5))
        np.testing.assert_allclose(denoiser.lattice.inside(denoised), values, atol=1e-5)


def test_the_smooth_fill_is_a_plate_under_tension():
    image, known = random_image((1, 1, 13, 18)), random_image((1, 1, 13, 18), 1) < 0.4
    down, across = (np.diff(np.eye(n), axis=0) for n in (13, 18))
    laplacian = np.kron(down.T @ down, np.eye(18)) + np.kron(np.eye(13), across.T @ across)
    plate, on = laplacian @ laplacian + 0.02 * laplacian, known.ravel()
    expected = np.linalg.solve(plate[~on][:, ~on], -plate[~on][:, on] @ image[known])
    np.testing.assert_allclose(smooth_fill(image, known, FLAT, 1e-6)[~known], expected, atol=1e-3)


@pytest.mark.parametrize("levels", [1, 2, 1000])
def test_groups_are_nearest_also_among_many_ties(levels):
    image = np.floor(levels * random_image((1, 1, 40, 60))) * (np.arange(60) > 25)
    groups, corners = matched(np.float32(image), FLAT, 1, size=32)
    patches = np.lib.stride_tricks.sliding_window_view(image[0, 0], (5, 5))
    rows, columns = np.indices(patches.shape[:2])
    for (_, y, x), members in zip(corners, groups.members, strict=True):
        distances = np.sum((patches - patches[y, x]) ** 2, axis=(2, 3))
        distances[(abs(rows - y) > 11) | (columns < x - 12) | (columns > x + 11)] = np.inf
        found = distances[np.divmod(members - groups.lattice.origin, groups.lattice.row)]
        assert len(set(members)) == 32
        np.testing.assert_allclose(found, np.sort(distances, axis=None)[:32], rtol=1e-5)
