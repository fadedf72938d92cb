"""Finer pixels are solved only where they hold something, and nothing is lost by that."""

import numpy as np
import pytest
from references import rms
from scipy import ndimage
from skimage import data

import napari_kreg as kreg
from napari_kreg.method import pipeline, pyramid

SIDE, GROUND = 192, 50
TASKS = {"denoise": kreg.denoise, "deblur": lambda image, **more: kreg.deblur(image, 0.8, **more)}


def counts(light):
    return np.random.default_rng(0).poisson(GROUND + light).astype(np.float32)


def island():
    light = np.zeros((SIDE, SIDE))
    light[8:56, 8:56] = 2.0 * data.camera()[100:148, 200:248]
    return ndimage.gaussian_filter(light, 0.8)


@pytest.fixture
def everywhere(monkeypatch):
    """Once called, no pixel is skipped."""
    return lambda: monkeypatch.setattr(pyramid, "_need", lambda *_: np.ones(1, np.float32))


@pytest.mark.parametrize("task", TASKS)
def test_plain_ground_is_left_to_the_coarser_pixels(task, monkeypatch, everywhere):
    solved, together = [], pipeline._together

    def counted(problem, choices, *more):
        if not choices.coarsened:
            solved.append(problem.data.size if problem.detailed is None else problem.detailed.sum())
        return together(problem, choices, *more)

    monkeypatch.setattr(pipeline, "_together", counted)
    result = TASKS[task](counts(island()))
    assert result.converged
    assert 48**2 < solved[0] < 0.2 * SIDE**2
    everywhere()
    whole = TASKS[task](counts(island())).image
    for part in (np.s_[:64, :64], np.s_[64:, :]):
        truth = GROUND + island()
        assert rms(result.image, whole, part) < 0.6 * rms(whole, truth, part)
        assert rms(result.image, truth, part) < 1.05 * rms(whole, truth, part)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("width", [0.7, 1.5])
def test_faint_spots_in_an_empty_field_are_not_skipped(task, width, everywhere):
    """Each spot is ten times the noise of its own best measurement."""
    points = np.zeros((SIDE, SIDE))
    points[20::37, 20::37] = 1
    shape = ndimage.gaussian_filter(points, width)
    light = 10 * (GROUND * points.sum()) ** 0.5 * shape / np.linalg.norm(shape)

    def kept():
        found = TASKS[task](counts(light), quality="fast").image - GROUND
        return np.divide(*(ndimage.gaussian_filter(a, width)[points > 0] for a in (found, light)))

    skipping = kept()
    everywhere()
    assert skipping.mean() > max(0.5, 0.9 * (whole := kept()).mean())
    assert (skipping > whole - 0.25).all()


def test_a_grating_too_fine_for_the_coarser_pixels_is_kept():
    light = np.zeros((96, 96))
    light[:, 30:80] = 9 * np.cos(2.6 * np.arange(50))
    found = kreg.denoise(counts(light), noise=GROUND**0.5, quality="fast").image - GROUND
    assert np.sum(found * light) / np.sum(light**2) > 0.75


@pytest.mark.parametrize("task", TASKS)
def test_the_finer_problem_does_not_depend_on_the_tolerance(task):
    """Or the chance of matching patches would pass for a distance from the minimiser."""
    truth = ndimage.gaussian_filter(2.0 * data.camera()[100:196, 200:296], 1.5)
    usual, exact = (TASKS[task](counts(truth), tol=tol).image for tol in (None, 1e-6))
    assert rms(usual, exact) < 0.05 * rms(usual, GROUND + truth)


@pytest.mark.parametrize(("contrast", "is_wanted"), [(0, True), (2, False)])
def test_a_fill_takes_coarser_pixels_against_noise_only(contrast, is_wanted, monkeypatch):
    calls, coarse_to_fine = [], pyramid.coarse_to_fine
    monkeypatch.setattr(
        pyramid, "coarse_to_fine", lambda *a, **k: calls.append(1) or coarse_to_fine(*a, **k)
    )
    monkeypatch.setattr(pipeline, "_NOISY_FILL", 0.0)
    mask = np.hypot(*(np.indices((96, 96)) - 48)) < 8
    kreg.inpaint(counts(contrast * 1.0 * data.gravel()[:96, :96]), mask, quality="fast")
    assert bool(calls) == is_wanted
