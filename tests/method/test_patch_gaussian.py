import numpy as np
import pytest
from references import dense, scene

from napari_kreg.method.kernels import PatchGaussianDenoiser, PatchShape
from napari_kreg.method.patches.groups import Groups

GEOMETRIES = [
    ((1, 1, 21, 13), (1, 4, 4), (1, 2, 2)),
    ((1, 1, 9, 20), (1, 6, 6), (1, 3, 3)),
    ((3, 1, 8, 9), (1, 3, 3), (1, 2, 2)),
    ((1, 5, 6, 7), (3, 4, 4), (2, 2, 2)),
    ((1, 4, 11, 7), (2, 3, 3), (1, 3, 3)),
    ((1, 1, 1, 23), (1, 1, 5), (1, 1, 4)),
    ((1, 1, 3, 2), (1, 6, 6), (1, 3, 3)),
]
UNIT = 0.05


@pytest.fixture
def found(monkeypatch):
    """The groups of each kernel that is built."""
    groups, find = [], Groups.find
    monkeypatch.setattr(Groups, "find", lambda *a, **k: groups.append(a[0]) or find(*a, **k))
    return groups


def built(size, patch, stride, masked=False):
    rng = np.random.default_rng(0)
    guide = (scene(size) + 0.05 * rng.random(size)).astype(np.float32)
    levels = rng.uniform(0.02, 0.2, size).astype(np.float32)
    wanted = rng.random(size[1:]) < 0.03 if masked else None
    if masked:
        wanted.flat[0] = True
    shape = PatchShape(patch, stride, (2, 4, 4), 10, 0.1, 0.2, 3.0, shear=(1, 1))
    return PatchGaussianDenoiser(guide, levels, UNIT, shape, wanted), guide, levels, shape, wanted


def matrix_of(denoiser, size):
    packing = denoiser.packing
    return dense(lambda x: packing.unpack(denoiser(packing.pack(x)), x), size)


def by_definition(groups, guide, levels, shape):
    """K and D of one channel, a patch at a time. Only the groups are taken from the denoiser."""
    index = np.arange(guide.size).reshape(guide.shape)
    steps = np.argwhere(np.ones(groups.patch))
    distance = np.linalg.norm(steps[:, None] - steps, axis=2) * 3**0.5 / 4.6
    matern = (1 + distance) * np.exp(-distance) + 0.04 * np.eye(len(steps))
    k, degree = np.zeros((guide.size,) * 2), np.zeros(guide.size)
    for members in groups.members:
        corners = np.transpose(np.unravel_index(members, groups.lattice.padded_shape))
        pixels = [index[tuple((corner - groups.lattice.margin + steps).T)] for corner in corners]
        tau = levels.ravel()[pixels[0]].astype(float)
        patches = guide.ravel()[np.array(pixels)].astype(float)
        patches -= np.average(patches, axis=1, weights=tau**-2)[:, None]
        unlike = np.mean(((patches - patches[0]) / tau) ** 2, axis=1) / shape.unlike**2
        weights = (1 + unlike) ** -2.0
        weights[0] = shape.own_share * weights[1:].sum() + 1e-3
        moment = patches.T * weights @ patches / weights.sum()
        smooth = shape.floor * np.mean(np.diag(moment) / tau**2) * matern * np.outer(tau, tau)
        q = np.linalg.inv(moment + smooth + np.diag(tau**2) + 1e6)
        k[np.ix_(pixels[0], pixels[0])] += np.diag(tau**-2) - q
        degree[pixels[0]] += tau**-2
    return k, degree


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("size", "patch", "stride"), GEOMETRIES)
def test_w_is_its_definition_and_k_is_symmetric_and_semidefinite(
    size, patch, stride, masked, found
):
    denoiser, guide, levels, shape, wanted = built(size, patch, stride, masked)
    whole, pixels = matrix_of(denoiser, size), guide[0].size
    degrees = denoiser.packing.unpack(denoiser.degree, np.ones_like(guide)).astype(float)
    for channel in range(len(guide)):
        own = slice(channel * pixels, (channel + 1) * pixels)
        w, root = whole[own, own], np.sqrt(degrees[channel].ravel())
        k, degree = by_definition(found[0], guide[channel], levels[channel], shape)
        used = degree > 0
        assert used[wanted.ravel() if masked else ...].all()
        np.testing.assert_allclose(w[used], k[used] / degree[used, None], atol=5e-4)
        np.testing.assert_allclose(w[~used], np.eye(pixels)[~used], atol=1e-6)
        assert np.count_nonzero(whole[own]) == np.count_nonzero(w)

        symmetric = root[:, None] * w / root
        np.testing.assert_allclose(symmetric, symmetric.T, atol=1e-5)
        values = np.linalg.eigvalsh(symmetric)
        assert -1e-5 < values.min() < 0.9
        assert values.max() == pytest.approx(1, abs=1e-4)
        np.testing.assert_allclose(w.sum(axis=1), 1, atol=1e-4)


def test_five_decades_in_one_patch_leave_k_semidefinite():
    guide = np.full((1, 1, 16, 16), 1e-3, np.float32)
    guide[0, 0, 7, 8] = guide[0, 0, 3, 2] = 100
    shape = PatchShape((1, 6, 6), (1, 3, 3), (0, 5, 5), 24, 0.01, 0.25, 200.0)
    denoiser = PatchGaussianDenoiser(guide, 0.25 * guide, 1e-3, shape)
    root = np.sqrt(denoiser.degree.ravel().astype(float))
    symmetric = root[:, None] * matrix_of(denoiser, guide.shape) / root
    values = np.linalg.eigvalsh((symmetric + symmetric.T) / 2)
    assert values.min() > -1e-3
    assert values.max() < 1 + 1e-2
    np.testing.assert_allclose(denoiser(np.ones_like(guide)), 1, atol=1e-2)
