"""The result is the minimiser, and reaching it is worth while."""

from functools import partial

import numpy as np
import pytest
from references import noisy, psnr, rms, scattered
from scipy import ndimage
from skimage import data
from skimage.restoration import inpaint_biharmonic

import napari_kreg as kreg
from napari_kreg.method.kernels import KERNELS, PAPER_KERNELS
from napari_kreg.method.options import QUALITIES

TRUTH = (data.camera()[100:180, 200:280] / 255).astype(np.float32)
SPARSE = scattered(TRUTH.shape, 0.8)
LINES = np.broadcast_to(np.arange(80)[:, None] % 16 > 12, TRUTH.shape)
TASKS = ("sparse", "lines", "denoise", "deblur", "superresolve")
EXACT = {"tol": 1e-7, "max_iter": 20000}


def task_on(truth, task):
    """A function of the options, and the pixels that it estimates."""
    if task in ("sparse", "lines"):
        mask = SPARSE if task == "sparse" else LINES
        return partial(kreg.inpaint, truth * ~mask, mask), mask
    if task == "denoise":
        return partial(kreg.inpaint, noisy(truth, 0.05), keep_known=False), ...
    blurred = noisy(ndimage.gaussian_filter(truth, 1.5), 0.01)
    if task == "deblur":
        return partial(kreg.deblur, blurred, 1.5), ...
    return partial(kreg.superresolve, blurred[::2, ::2], 2, 1.5, align="corner"), ...


def assert_near_the_minimiser(task, **options):
    restore, where = task_on(TRUTH, task)
    usual, exact = restore(**options), restore(**options | EXACT | {"solver": "cg"})
    assert usual.converged
    assert exact.converged
    assert rms(usual.image, exact.image, where) < 0.05 * rms(usual.image, TRUTH, where)
    assert rms(usual.guide, exact.image, where) > 0.05 * rms(usual.image, TRUTH, where)
    return usual


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("task", TASKS)
def test_converged_means_near_the_minimiser_for_every_kernel(task, kernel):
    result = assert_near_the_minimiser(task, kernel=kernel, max_iter=5000)
    assert result.history[-1]["distance"] <= result.settings["tol"] < result.history[0]["distance"]


@pytest.mark.parametrize("solver", ["gcrot", "lgmres", "gmres", "broyden", "pnp-admm"])
@pytest.mark.parametrize("task", ["sparse", "lines", "deblur"])
def test_converged_means_near_the_minimiser_for_other_solvers(task, solver):
    assert_near_the_minimiser(task, solver=solver, max_iter=5000)


@pytest.mark.parametrize("quality", QUALITIES)
@pytest.mark.parametrize("task", TASKS)
def test_the_minimiser_keeps_up_with_its_guide(task, quality):
    gains = []
    for truth in (TRUTH, data.brick()[:80, :80] / 255, data.coins()[90:170, 20:100] / 255):
        restore, where = task_on(truth, task)
        result = restore(quality=quality, **EXACT)
        assert result.settings["kernel"] == "patch-gaussian"
        gains.append(psnr(result.image, truth, where) - psnr(result.guide, truth, where))
    assert np.mean(gains) > -0.1


@pytest.mark.parametrize("mask", [SPARSE, LINES])
def test_one_solve_improves_a_plain_guide(mask):
    truth = data.brick()[:80, :80] / 255
    guide = inpaint_biharmonic(truth * ~mask, mask)
    result = kreg.inpaint(truth * ~mask, mask, guide=guide)
    assert psnr(result.image, truth, mask) > psnr(guide, truth, mask) + 0.7


def test_the_papers_guide_improves_with_iterations_and_its_kernels_differ():
    truth = data.brick()[:80, :80] / 255

    def score(count, kernel=None):
        expert = kreg.Expert(guide_iterations=count)
        return psnr(kreg.inpaint(truth, SPARSE, noise=0, kernel=kernel, expert=expert).image, truth)

    assert score(0) < score(1) < score(3)
    by_kernel = {kernel: score(3, kernel) for kernel in PAPER_KERNELS}
    assert by_kernel["nlm"] > max(by_kernel["bilateral"], by_kernel["yaroslavsky"]) + 0.5


@pytest.mark.parametrize("width", [3, 8])
@pytest.mark.parametrize("band", [0, 4, 7])
def test_converged_means_near_the_minimiser_in_smooth_images(width, band):
    """Their fills are far better than their contrast suggests."""
    truth = ndimage.gaussian_filter(np.random.default_rng(width).normal(size=(96, 96)), width)
    mask = np.zeros(truth.shape, bool)
    mask[::3] = mask[:, 40 : 40 + band] = True
    usual, exact = (kreg.inpaint(truth * ~mask, mask, **more) for more in ({}, EXACT))
    assert usual.converged
    assert rms(usual.image, exact.image, mask) < 0.05 * rms(usual.image, truth, mask)
