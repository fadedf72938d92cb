import re

import numpy as np
import pytest

import napari_kreg as kreg

IMAGE = np.arange(120.0).reshape(10, 12)
MASK = IMAGE % 7 == 0


def refused(function, *args, **kwargs):
    with pytest.raises((ValueError, TypeError)) as caught:
        function(*args, **kwargs)
    message = str(caught.value)
    assert message.endswith(".")
    assert ". " not in message
    return message


@pytest.mark.parametrize(
    ("image", "mask", "cause"),
    [
        (IMAGE, MASK.T, "mask has shape (12, 10)"),
        (np.ones((10, 12, 3)), MASK, "channel_axis=-1"),
        (IMAGE, np.ones_like(MASK), "Every pixel of the image"),
        (np.stack([IMAGE, IMAGE * np.nan]), None, "Every pixel of plane 1"),
        (IMAGE, MASK.astype(str), "mask is not numeric"),
        (np.zeros((0, 4)), None, "image is empty"),
        (IMAGE + 1j, MASK, "image is complex"),
        (IMAGE.astype(object), MASK, "image is not numeric"),
        (None, None, "image is not numeric"),
        (3.0, None, "image is a single number"),
        ([[1, 2], [3]], None, "different lengths"),
    ],
)
def test_bad_arrays(image, mask, cause):
    assert cause in refused(kreg.inpaint, image, mask)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("quality", "great"), ("kernel", "box"), ("solver", "lu"), ("keep_known", "no")),
        *(("noise", -1), ("noise", "pink"), ("noise", [1, 2]), ("noise", np.nan)),
        *(("noise", kreg.PoissonGaussian(gain=-1)), ("rho", 0), ("tol", "tight")),
        *(("max_iter", 0), ("max_iter", 2.5), ("channel_axis", 2), ("channel_axis", 0.5)),
        *(("spatial_axes", (0, 0)), ("spatial_axes", ()), ("spacing", (1, 0))),
        *(("spacing", (1, 1, 1)), ("memory", "lots"), ("memory", 1000), ("expert", {})),
        *(("progress", 3), ("guide", IMAGE.T), ("guide", np.where(MASK, np.nan, IMAGE))),
    ],
)
def test_bad_options_are_named(name, value):
    assert re.search(rf"(^|and ){name}\b", refused(kreg.inpaint, IMAGE, MASK, **{name: value}))


@pytest.mark.parametrize(
    ("name", "value"),
    [("window_radius", 0), ("patch_radius", 99), ("floor", 2), ("guide_iterations", -1)],
)
def test_bad_expert_settings_are_named(name, value):
    message = refused(kreg.inpaint, IMAGE, MASK, expert=kreg.Expert(**{name: value}))
    assert message.startswith(f"expert.{name} is {value}: give a")


@pytest.mark.parametrize(
    ("psf", "cause"),
    [
        (np.zeros((3, 3)), "psf is all zero"),
        (np.full((3, 3), np.nan), "psf holds NaN"),
        (np.ones((3, 3, 3)), "psf has 3 axes, but 2"),
        (-1, "psf is -1: give a finite number of 0 or more"),
        ("wide", "psf is 'wide'"),
        (None, "psf is None"),
        ({1: 2.0}, "psf has entries for [1], but the channels are 0 to 0"),
        (1e9, "give σ in pixels"),
    ],
)
def test_bad_psfs(psf, cause):
    assert cause in refused(kreg.deblur, IMAGE, psf)


@pytest.mark.parametrize("factor", [0, -2, 1.5, np.inf, True, "2", None])
def test_bad_factors(factor):
    expected = f"factor is {factor!r}: give a whole number of 1 or more."
    assert refused(kreg.superresolve, IMAGE, factor) == expected


def test_bad_model_options():
    assert "boundary" in refused(kreg.deblur, IMAGE, 1, boundary="reflect")
    assert "align" in refused(kreg.superresolve, IMAGE, 2, align="middle")


@pytest.mark.parametrize("factor", [2000, 10**9, 10**30])
def test_jobs_that_cannot_fit_are_refused_with_their_size(factor):
    message = refused(kreg.superresolve, IMAGE, factor)
    assert re.search(r"\d [GT]B", message)
    assert "smaller factor" in message


def test_an_enormous_window_is_refused():
    expert = kreg.Expert(window_radius=3000)
    assert "window_radius" in refused(kreg.inpaint, np.ones((999, 999)), expert=expert)
