"""All eight solvers on one deblurring: the paper's convergence plots, and a race to one error.

python -m benchmarks.convergence DATA --out FOLDER
"""

from argparse import Namespace
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import (
    blurred,
    gaussian,
    psnr,
    read_folder,
    run_parts,
    sized,
    table,
    with_noise,
)
from napari_kreg import DivergenceError
from napari_kreg.instrument.operators import Blur, NoiseLaw, Problem
from napari_kreg.method.guides import estimate_guide
from napari_kreg.method.kernels import KernelDenoiser
from napari_kreg.method.solvers import SOLVERS, System, solve
from napari_kreg.method.tuning import Choices, Traits, automatic_settings

NOISE = 10 / 255
ERROR = 1e-4  # root mean square distance from the minimiser
RESTARTED = ("gcrot", "lgmres", "gmres")  # each of their iterations is some twenty of the others
COLUMNS = ("iteration", "seconds", "w_applications", "objective", "psnr", "error")


def trace(
    system: System, start: np.ndarray, solver: str, truth: np.ndarray, best: np.ndarray
) -> Any:
    """A column for each of COLUMNS, or None if the solver diverges."""
    seen = []

    def observe(x: np.ndarray) -> None:
        seen.append({"psnr": psnr(x[0, 0], truth), "error": np.sqrt(np.mean((x - best) ** 2))})

    with suppress(DivergenceError):
        history = solve(
            system, start, solver, 1e-6, 12 if solver in RESTARTED else sized(150, 30), observe
        ).history
        return {
            k: np.array([(a | b)[k] for a, b in zip(history, seen, strict=True)]) for k in COLUMNS
        }
    return None


def timed(system: System, start: np.ndarray, iterations: dict[str, int]) -> dict[str, str]:
    """Each solver's median seconds for its iterations, and its count of W. They take turns."""
    rounds = [
        [solve(system, start, solver, 1e-9, n).history[-1] for solver, n in iterations.items()]
        for _ in range(sized(7, 1))
    ]
    return {
        solver: f"{np.median([end['seconds'] for end in ends]):.3f} ({ends[0]['w_applications']})"
        for solver, *ends in zip(iterations, *rounds, strict=True)
    }


def convergence(args: Namespace) -> None:
    images = read_folder(args.data, "classic")
    truth = images.get("boat", next(iter(images.values())))
    psf = gaussian(25, 1.6)
    data = with_noise(blurred(truth, psf), NOISE, args.seed)[None, None]
    operator = Blur([psf[None]], (1, *truth.shape))
    problem = Problem(operator, data, np.ones_like(data), NOISE, NoiseLaw.white(NOISE))
    choices, traits = Choices("invert"), Traits(NOISE, sharpness=np.sum(psf**2))
    guide = estimate_guide(problem, choices, automatic_settings(choices, traits))
    # The paper compares the solvers on its own kernel.
    settings = automatic_settings(Choices("invert", kernel="nlm"), traits)
    denoiser = KernelDenoiser(guide, settings.kernel)

    figure = Figure(figsize=(14, 9), layout="constrained")
    rows = []
    for rho, plots in zip((0.25, 0.05, settings.rho), figure.subplots(3, 4), strict=True):
        system = System(problem, denoiser, rho)
        best, history, _ = solve(system, data, "cg", 1e-9, 2000)
        cells, arrivals = dict.fromkeys(SOLVERS, "diverges"), {}
        for colour, solver in enumerate(SOLVERS):
            found = trace(system, data, solver, truth, best)
            if found is None:
                continue
            cells[solver] = f"> {found['seconds'][-1]:.2f}"
            if (found["error"] <= ERROR).any():
                arrivals[solver] = int(np.argmax(found["error"] <= ERROR))
            found["objective"] = np.maximum(found["objective"] / history[-1]["objective"] - 1, 1e-5)
            pairs = [(x, y) for y in ("objective", "psnr") for x in ("iteration", "seconds")]
            for plot, (x, y) in zip(plots, pairs, strict=True):
                plot.plot(found[x][1:], found[y][1:], f"C{colour}.-", markersize=3, label=solver)
                label = "PSNR (dB)" if y == "psnr" else "objective / its minimum − 1"
                plot.set(xscale="log", xlabel=x, ylabel=label, title=f"ρ = {rho:.3g}")
                plot.set_yscale("linear" if y == "psnr" else "log")
        plots[0].legend(fontsize=8)
        rows.append(
            [
                f"{rho:.3g}",
                psnr(best[0, 0], truth),
                *(cells | timed(system, data, arrivals)).values(),
            ]
        )
    title = f"Seconds (applications of W) from the blurred image to within {ERROR} of the minimiser"
    table(title, ["ρ", "PSNR", *SOLVERS], rows)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "convergence.png", dpi=80)


if __name__ == "__main__":
    run_parts(__doc__, {"convergence": convergence})
