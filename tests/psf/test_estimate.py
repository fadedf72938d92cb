import numpy as np
import pytest
from scipy import ndimage, signal

import napari_kreg as kreg
from napari_kreg import psf
from napari_kreg.psf import blind

LENS = {"na": 1.2, "wavelength": 0.52}


def seen(kernel, shape, seed=0):
    """Points of many brightnesses, through this PSF."""
    rng = np.random.default_rng(seed)
    points = (rng.random(shape) < 0.03 / 10 ** (len(shape) - 2)) * rng.lognormal(0, 0.5, shape)
    light = signal.fftconvolve(points, kernel, "same").clip(0)
    return rng.poisson(10 + 1000 * light / light.max()).astype(float)


@pytest.mark.parametrize("pixel", [0.04, 0.07])
def test_a_lens_is_found_and_errs_narrow(pixel):
    true = psf.Optics(**LENS).sampled((pixel, pixel))
    found = psf.estimate(seen(true, (160, 160)))
    assert found.sum() == pytest.approx(1)
    assert 0.8 < psf.widths(found)[0] / psf.widths(true)[0] < 1.05


@pytest.mark.parametrize(("modality", "is_hazy"), [("widefield", True), ("confocal", False)])
def test_a_stack_tells_its_depth_and_its_haze_without_a_z_step(modality, is_hazy):
    true = psf.Optics(**LENS, modality=modality).sampled((0.2, 0.07, 0.07), (39, 65, 65))
    found = psf.estimate(seen(true, (20, 80, 80)))
    ratios = np.divide(psf.widths(found), psf.widths(true))
    assert ((ratios > 0.55) & (ratios < 1.1)).all()
    assert (found[0].sum() > 0.3 * found[len(found) // 2].sum()) == is_hazy


@pytest.mark.parametrize("kind", ["noise", "even", "small", "slope"])
def test_it_says_when_the_image_cannot_tell(kind):
    noise = np.random.default_rng(0).normal(size=(96, 96))
    images = {"even": 0 * noise, "small": noise[:12], "slope": noise + np.arange(96)}
    with pytest.warns(UserWarning, match="cannot tell"):
        assert max(psf.widths(psf.estimate(images.get(kind, noise)))) < 1.5


def test_gaps_do_not_pass_for_detail():
    image = seen(psf.Optics(**LENS).sampled((0.05, 0.05)), (160, 160))
    gaps = ndimage.binary_dilation(np.random.default_rng(1).random(image.shape) < 0.002)
    whole, holed = (psf.widths(psf.estimate(x)) for x in (image, np.where(gaps, np.nan, image)))
    assert holed == pytest.approx(whole, rel=0.15)


def test_the_tasks_take_the_word_and_report_what_was_found():
    image = seen(psf.Optics(**LENS).sampled((0.06, 0.06)), (64, 64))
    result = kreg.deblur(image, "estimate", quality="fast")
    assert "pixels wide" in result.settings["psf"]["estimated"]
    expected = kreg.deblur(image, psf.estimate(image), quality="fast").image
    np.testing.assert_allclose(result.image, expected, atol=0.1)
    assert kreg.superresolve(image, 2, "estimate", quality="fast").image.shape == (128, 128)


def test_a_wrong_image_is_refused():
    with pytest.raises(ValueError, match="one channel"):
        psf.estimate(np.zeros((2, 3, 40, 40)))


@pytest.mark.parametrize("seed", range(4))
def test_dim_soft_foci_are_not_taken_for_blur(seed):
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(1.0 * (rng.random((160, 160)) < 0.004), np.hypot(1.5, 1.5))
    found = blind.estimate_in_words(rng.poisson(3 + 20 * light / light.max()))
    assert psf.widths(found.psf)[0] < 1.15 * psf.widths(psf.gaussian((1.5, 1.5)))[0]
