import numpy as np
import pylops
import pytest
from references import psnr, scene
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import napari_kreg as kreg

TRUTH = scene((32, 32))
MATRIX = np.random.default_rng(0).normal(size=(400, TRUTH.size))


def test_compressed_sensing_in_any_units():
    result = kreg.restore(MATRIX @ TRUTH.ravel(), MATRIX, shape=TRUTH.shape)
    assert psnr(result.image, TRUTH) > 34
    matrix = 1e-6 * MATRIX
    moved = kreg.restore(matrix @ (50 * TRUTH.ravel() + 900), matrix, shape=TRUTH.shape)
    assert psnr((moved.image - 900) / 50, result.image) > 80


def test_the_noise_is_chosen_and_missing_measurements_are_skipped():
    y = MATRIX @ TRUTH.ravel() + np.random.default_rng(1).normal(0, 1.5, len(MATRIX))
    y[::20] = np.nan
    result = kreg.restore(y, MATRIX, shape=TRUTH.shape, quality="fast")
    assert 0.5 < result.settings["noise"] < 4.5
    assert result.settings["missing_pixels"] == 20
    assert psnr(result.image, TRUTH) > 28.5


def test_a_pylops_operator_with_channels_last():
    truth = np.stack([TRUTH, TRUTH**2], axis=-1)
    kept = np.random.default_rng(0).permutation(truth.size)[: truth.size // 2]
    operator = pylops.Restriction(truth.size, kept)
    result = kreg.restore(
        truth.ravel()[kept], operator, shape=truth.shape, channel_axis=-1, noise=0
    )
    assert psnr(result.image, truth) > 41


def test_a_complex_operator():
    matrix = MATRIX[:200] + 1j * MATRIX[200:]
    result = kreg.restore(matrix @ TRUTH.ravel(), matrix, shape=TRUTH.shape, noise=0)
    assert psnr(result.image, TRUTH) > 42


@pytest.mark.parametrize(
    ("operator", "rows", "message"),
    [
        (sparse.eye(1023, 1024) - sparse.eye(1023, 1024, 1), 1023, "singular"),
        (MATRIX[:, :100], 400, "operator takes 100 values"),
        (MATRIX, 7, "y has 7 values"),
        (0 * MATRIX, 400, "only zeros"),
        (LinearOperator((1024, 1024), lambda x: x, dtype=float), 1024, "adjoint"),
        ("blur", 5, "operator is a str"),
    ],
)
def test_unusable_operators_are_refused(operator, rows, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kreg.restore(np.ones(rows), operator, shape=TRUTH.shape)
