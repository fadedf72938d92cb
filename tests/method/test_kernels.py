import numpy as np
import pytest
from references import dense, kernel_matrix

from napari_kreg.method.kernels import PAPER_KERNELS, KernelDenoiser, KernelShape

GEOMETRIES = [
    ((1, 1, 9, 11), (0, 3, 3), (0, 1, 1)),
    ((3, 1, 18, 5), (0, 2, 2), (0, 2, 2)),
    ((1, 4, 5, 6), (1, 2, 2), (1, 1, 1)),
    ((1, 1, 1, 23), (0, 0, 9), (0, 0, 1)),
    ((1, 1, 3, 2), (0, 5, 5), (0, 3, 3)),
]


def matrices(guide, shape, active=None):
    denoiser = KernelDenoiser(guide, shape, active)
    w = dense(
        lambda x: denoiser.packing.unpack(denoiser(denoiser.packing.pack(x)), x),
        (1, *guide.shape[1:]),
    )
    degree = denoiser.packing.unpack(denoiser.degree, np.ones_like(guide[:1])).ravel().astype(float)
    return degree[:, None] * w, degree, w


def random_guide(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


@pytest.mark.parametrize("name", PAPER_KERNELS)
@pytest.mark.parametrize(("size", "window", "patch"), GEOMETRIES)
def test_kernel_is_its_definition_symmetric_semidefinite_and_stochastic(name, size, window, patch):
    guide, shape = random_guide(size), KernelShape(name, window, patch, 0.4, 0.1)
    k, _, w = matrices(guide, shape)
    off_diagonal = ~np.eye(len(k), dtype=bool)
    expected = kernel_matrix(guide, shape)
    np.testing.assert_allclose(k[off_diagonal], expected[off_diagonal], atol=2e-5)
    np.testing.assert_allclose(np.diag(k), np.diag(expected), atol=2e-3)
    np.testing.assert_allclose(k, k.T, atol=1e-6)
    assert np.linalg.eigvalsh(k).min() > 0
    np.testing.assert_allclose(w.sum(axis=1), 1, atol=1e-6)


def test_a_strength_for_each_pixel_scales_both_ends_of_a_link():
    guide, shape = random_guide((1, 1, 9, 11)), KernelShape("nlm", (0, 3, 3), (0, 1, 1), 0.4, 0.1)
    strength = 0.1 + random_guide(guide.shape, 1)
    denoiser = KernelDenoiser(guide, shape, strength=strength)
    k = denoiser.degree.reshape(-1, 1) * dense(denoiser, guide.shape)
    expected = np.outer(strength, strength) * matrices(guide, shape)[0]
    np.testing.assert_allclose(k, expected, atol=1e-5)


def test_rounded_weights_stay_definite_on_a_flat_guide_with_no_floor():
    guide = np.zeros((1, 1, 24, 24), np.float32)
    k, _, _ = matrices(guide, KernelShape("nlm", (0, 5, 5), (0, 1, 1), 0.1, 0.0))
    assert np.linalg.eigvalsh(k).min() > 0


def test_w_is_the_scaled_proximal_map_of_the_regulariser():
    guide = random_guide((1, 1, 8, 9))
    _, degree, w = matrices(guide, KernelShape("nlm", (0, 3, 3), (0, 1, 1), 0.4, 0.1))
    values, vectors = np.linalg.eigh(np.sqrt(degree)[:, None] * w / np.sqrt(degree))
    half = np.sqrt(degree)[:, None] * vectors
    hessian = half @ np.diag(1 / values - 1) @ half.T
    v = np.random.default_rng(1).normal(size=len(w))
    proximal = np.linalg.solve(np.diag(degree) + hessian, degree * v)
    np.testing.assert_allclose(w @ v, proximal, atol=1e-5)


def test_inactive_pixels_are_cut_out_of_the_kernel():
    guide = random_guide((1, 1, 20, 19))
    active = np.zeros((1, 20, 19), bool)
    active[0, 2:7, 9:] = active[0, 14:19, 1:4] = True
    shape = KernelShape("nlm", (0, 2, 2), (0, 1, 1), 0.4, 0.1)
    k, _, w = matrices(guide, shape, active)
    on = active.ravel()
    np.testing.assert_allclose(k[on][:, on], kernel_matrix(guide, shape)[on][:, on], atol=1e-3)
    np.testing.assert_allclose(w[~on], np.eye(len(w))[~on], atol=1e-6)
    assert not k[on][:, ~on].any()


def test_rows_wider_than_a_box_join_up():
    guide = random_guide((1, 1, 3, 1100))
    shape = KernelShape("nlm", (0, 2, 2), (0, 1, 1), 0.4, 0.1)
    part = np.ascontiguousarray(guide[..., 1000:1060])
    whole = KernelDenoiser(guide, shape)(guide)[..., 1010:1050]
    np.testing.assert_allclose(whole, KernelDenoiser(part, shape)(part)[..., 10:50], atol=1e-6)


def test_a_window_may_be_a_thousand_pixels_wide():
    guide = random_guide((1, 1, 1, 520))
    denoiser = KernelDenoiser(guide, KernelShape("nlm", (0, 0, 510), (0, 0, 1), 0.4, 0.1))
    a, b = random_guide(guide.shape, 1), random_guide(guide.shape, 2)
    forward, back = (np.vdot(u * denoiser.degree, denoiser(v)) for u, v in ((a, b), (b, a)))
    assert forward == pytest.approx(back, rel=1e-5)


@pytest.mark.parametrize("size", [(1, 1, 40, 70), (2, 5, 9, 30)])
def test_scattered_active_pixels_act_as_they_do_in_the_dense_kernel(size):
    guide, image = random_guide(size), random_guide(size, 1)
    active = np.random.default_rng(2).random(size[1:]) < 0.06
    shape = KernelShape("nlm", (1, 3, 3), (0, 1, 1), 0.4, 0.1)
    whole, part = KernelDenoiser(guide, shape), KernelDenoiser(guide, shape, active)
    expected = whole(image * active) / whole(np.ones_like(image) * active).clip(1e-9)
    found = part.packing.unpack(part(part.packing.pack(image)), image)
    np.testing.assert_allclose(found, np.where(active, expected, image), atol=1e-5)
