import numpy as np
import pytest
from references import dense, noisy, scattered, scene
from scipy.optimize import nnls

import napari_kreg as kreg
from napari_kreg.instrument.operators import Blur, Identity, Problem
from napari_kreg.method.kernels import (
    KernelDenoiser,
    KernelShape,
    PatchGaussianDenoiser,
    PatchShape,
)
from napari_kreg.method.solvers import SOLVERS, System, solve

SHAPE = (1, 1, 12, 12)
PSF = np.array([[[0, 1, 1], [2, 5, 1], [0, 2, 0]]]) / 12
OPERATORS = {
    "inpaint": Identity,
    "deblur": lambda: Blur([PSF], SHAPE[1:]),
    "superresolve": lambda: Blur([PSF], SHAPE[1:], (1, 2, 2)),
}


def small_system(task, rho, kernel="nlm", bound=None):
    """A system, and its minimiser and objective by dense algebra that never mentions C."""
    truth = scene((24, 24))[::2, ::2].reshape(SHAPE).copy()
    operator = OPERATORS[task]()
    data = noisy(operator.forward(truth), 0.02)
    weights = (~scattered(data.shape, 0.3) * np.linspace(0.5, 1, data.shape[-1])).astype("f4")
    problem = Problem(operator, data * (weights > 0), weights, bound=bound)
    denoiser = KernelDenoiser(truth, KernelShape("nlm", (0, 2, 2), (0, 1, 1), 0.2, 0.1))
    if kernel == "patch-gaussian":
        levels = 0.1 + 0.05 * truth
        shape = PatchShape((1, 4, 4), (1, 2, 2), (0, 5, 5), 12, 0.1, 0.1, 10.0)
        denoiser = PatchGaussianDenoiser(truth, levels, 0.3, shape)
    f, w, y = dense(operator.forward, SHAPE), dense(denoiser, SHAPE), problem.data.ravel()
    penalty = denoiser.degree.reshape(-1, 1) * (np.linalg.inv(w) - np.eye(len(w)))
    weighted = f.T * weights.ravel()
    hessian = weighted @ f + rho * (penalty + penalty.T) / 2
    best = np.linalg.solve(hessian, weighted @ y)
    if bound is not None:
        root = np.linalg.cholesky(hessian).T
        best = bound.item() + nnls(root, root @ (best - bound.item()))[0]
    least = 0.5 * np.sum(weights.ravel() * (y - f @ best) ** 2) + rho / 2 * best @ penalty @ best
    return System(problem, denoiser, rho), best, least


@pytest.mark.parametrize("kernel", ["nlm", "patch-gaussian"])
@pytest.mark.parametrize("task", OPERATORS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_reaches_the_dense_minimiser(task, solver, kernel):
    system, best, least = small_system(task, 0.7, kernel)
    solution = solve(system, np.zeros(SHAPE, np.float32), solver, tol=1e-6, max_iter=3000)
    assert solution.converged
    np.testing.assert_allclose(solution.image.ravel(), best, atol=2e-4)
    assert solution.history[-1]["objective"] == pytest.approx(least, rel=1e-3)
    for key in ("seconds", "w_applications"):
        assert np.all(np.diff([step[key] for step in solution.history]) > 0)


@pytest.mark.parametrize("task", OPERATORS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_bound_gives_the_constrained_minimiser_and_not_a_clipped_one(task, solver):
    bound = np.full((1, 1, 1, 1), 0.4, np.float32)
    system, best, _ = small_system(task, 0.7, "patch-gaussian", bound)
    clipped = np.maximum(small_system(task, 0.7, "patch-gaussian")[1], 0.4)
    solution = solve(system, np.zeros(SHAPE, np.float32), solver, tol=1e-4, max_iter=20000)
    assert solution.converged
    assert solution.image.min() >= bound
    assert abs(solution.image.ravel() - best).max() < 0.05 * abs(clipped - best).max()


@pytest.mark.parametrize("task", OPERATORS)
def test_cg_descends_with_one_w_a_step_at_small_rho(task):
    system, best, _ = small_system(task, rho=0.002)
    image, history, _ = solve(system, np.zeros(SHAPE, np.float32), "cg", tol=1e-7, max_iter=2000)
    np.testing.assert_allclose(image.ravel(), best, atol=1e-3)
    assert np.all(np.diff([step["objective"] for step in history]) <= 0)
    assert [step["w_applications"] for step in history] == list(range(1, len(history) + 1))


@pytest.mark.parametrize("solver", ["pnp-ista", "pnp-fista"])
@pytest.mark.parametrize("max_iter", [2, 500])
def test_divergence_is_reported_and_never_returned(solver, max_iter):
    with pytest.raises(kreg.DivergenceError, match="raise rho"):
        kreg.deblur(noisy(scene(), 0.02), 1.0, solver=solver, rho=1e-3, max_iter=max_iter)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_can_be_cancelled(solver, monkeypatch):
    monkeypatch.setattr("napari_kreg.runtime.progress._SECONDS_BETWEEN_REPORTS", 0)
    seen = []

    def cancel(progress):
        seen.append(progress)
        if progress.stage == "Solving" and progress.fraction > seen[-2].fraction > 0.57:
            raise kreg.Cancelled

    with pytest.raises(kreg.Cancelled):
        kreg.deblur(
            noisy(scene(), 0.02),
            1.0,
            solver=solver,
            rho=1.0,
            tol=1e-9,
            max_iter=20,
            progress=cancel,
        )
    assert seen[-1].fraction < 1


def test_running_out_of_iterations_is_said():
    result = kreg.deblur(noisy(scene(), 0.02), 1.5, max_iter=2, quality="fast")
    assert not result.converged
    assert [step["iteration"] for step in result.history] == [0, 1, 2]
