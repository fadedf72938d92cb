from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
from references import noisy, periodic_blur, rms, scene
from scipy import ndimage
from scipy.sparse.linalg import aslinearoperator

from napari_kreg.instrument.operators import Blur, External, NoiseLaw, Operator, Problem
from napari_kreg.instrument.operators import blur as blurring
from napari_kreg.instrument.operators.convolution import Convolution
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.method.pipeline import reconstruct
from napari_kreg.method.tuning import Choices, Traits, automatic_settings
from napari_kreg.psf import gaussian

RNG = np.random.default_rng(0)


def unit(psf):
    return psf / psf.sum()


def blur_by(method, *arguments):
    with patch.object(blurring, "Convolution", partial(Convolution, method=method)):
        return Blur(*arguments)


def assert_adjoint(operator, shape):
    x = RNG.standard_normal(shape, np.float32)
    y = RNG.standard_normal(operator.forward(x).shape, np.float32)
    assert np.vdot(operator.forward(x), y) == pytest.approx(
        np.vdot(x, operator.adjoint(y)), abs=1e-3
    )


@pytest.mark.parametrize("method", ["direct", "separable", "fft"])
@pytest.mark.parametrize("psf_shape", [(1, 3, 5), (1, 4, 2), (3, 2, 3), (1, 1, 1), (1, 15, 41)])
@pytest.mark.parametrize("factor", [(1, 1, 1), (2, 3, 2)])
def test_blur_is_the_convolution_and_has_an_exact_adjoint(method, psf_shape, factor):
    psf = RNG.random(psf_shape)
    if method == "separable":
        psf = np.einsum("i,j,k->ijk", *(RNG.random(n) for n in psf_shape))
    image = RNG.random((2, 4, 12, 18), np.float32)
    blur = blur_by(method, [unit(psf)] * 2, image.shape[1:], factor)
    expected = periodic_blur(image, unit(psf))[:, :: factor[0], :: factor[1], :: factor[2]]
    np.testing.assert_allclose(blur.forward(image), expected, atol=1e-5)
    assert_adjoint(blur, image.shape)


@pytest.mark.parametrize(
    "shape", [(1, 35, 49), (3, 15, 32), (5, 2, 3), (5, 11, 13), (7, 64, 40), (2, 126, 150)]
)
def test_the_fft_is_the_convolution_at_every_radix_and_for_psfs_larger_than_the_image(shape):
    psf, image = unit(RNG.random((4, 5, 7))), RNG.random((2, *shape), np.float32)
    blur = blur_by("fft", [psf] * 2, shape)
    np.testing.assert_allclose(blur.forward(image), periodic_blur(image, psf), atol=1e-5)
    assert_adjoint(blur, image.shape)


@pytest.mark.parametrize("shape", [(1, 9, 40), (6, 2, 3)])
def test_a_mirrored_border_is_scipys(shape):
    psf, image = gaussian((1.0, 2.0, 1.5)), RNG.random((1, *shape), np.float32)
    found = Convolution(psf, shape, "separable", mirror=True)(image)[0]
    expected = ndimage.gaussian_filter(image[0], (1.0, 2.0, 1.5), mode="reflect")
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_each_channel_may_have_its_own_psf():
    psfs = [unit(RNG.random((1, 3, 3))), unit(RNG.random((1, 13, 13)))]
    image = RNG.random((2, 1, 16, 16), np.float32)
    blur = Blur(psfs, (1, 16, 16))
    expected = [periodic_blur(*pair) for pair in zip(image, psfs, strict=True)]
    np.testing.assert_allclose(blur.forward(image), expected, atol=1e-5)
    assert_adjoint(blur, image.shape)


def test_the_cheapest_method_is_chosen():
    bell = np.hanning(27)[1:-1]
    psfs = RNG.random((1, 5, 5)), np.outer(bell, bell)[None], RNG.random((1, 25, 25))
    methods = [Convolution(unit(psf), (1, 64, 64)).method for psf in psfs]
    assert methods == ["direct", "separable", "fft"]


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_a_centred_coarse_pixel_is_the_mean_of_its_fine_ones(factor):
    psf, image = unit(RNG.random((1, 3, 5))), RNG.random((1, 1, 12, 24), np.float32)
    factors = (1, factor, factor)
    blur = Blur([PointSpread(psf).with_pixel_area(factors).values], (1, 12, 24), factors)
    blocks = periodic_blur(image, psf).reshape(12 // factor, factor, 24 // factor, factor)
    np.testing.assert_allclose(blur.forward(image)[0, 0], blocks.mean(axis=(1, 3)), atol=1e-5)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_external_operators_keep_the_users_axis_order(imaginary):
    matrix = RNG.normal(size=(7, 24)) + imaginary * RNG.normal(size=(7, 24))
    external = External(aslinearoperator(matrix), (2, 1, 3, 4), order=(1, 2, 3, 0))
    image = RNG.random((3, 4, 2), np.float32)
    measured = external.forward(np.moveaxis(image, -1, 0)[:, None])
    np.testing.assert_allclose(measured, (matrix @ image.ravel()).view(float), atol=1e-5)
    assert_adjoint(external, external.shape)


def test_a_new_operator_is_one_class():
    class Mirror(Operator):
        def forward(self, image, out=None):
            return image[..., ::-1].copy()

        adjoint = forward

    truth = scene((32, 32))[None, None]
    data = noisy(truth, 0.05)[..., ::-1].copy()
    problem = Problem(Mirror(), data, np.ones_like(data), 0.05, NoiseLaw.white(0.05))
    choices = Choices("invert", "fast")
    found = reconstruct(problem, choices, automatic_settings(choices, Traits(0.05)))
    assert rms(found.solution.image, truth) < 0.04
