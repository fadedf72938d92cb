"""Run the benchmarks on tiny, made-up data, to see that they still work. The figures mean nothing.

python -m benchmarks.tiny [NAME ...]

Loops that only repeat a measurement are cut short. Whatever is left out is named. The peers must
be installed, and `preview` needs a display.
"""

import contextlib
import io
import os
import runpy
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from skimage import data
from skimage.io import imsave

# What each is called with. DATA is the data folder, and OUT an empty one.
_USUAL = ("DATA", "--quality", "fast", "--out", "OUT")
COMMANDS = {
    "pairs": _USUAL,
    "paper": _USUAL,
    "microscopy": _USUAL,
    "raw": _USUAL,
    "denoising": _USUAL,
    "held_out": (),
    "holes": _USUAL,
    "draws": _USUAL,
    "geometry": _USUAL,
    "convergence": _USUAL,
    "volumes": _USUAL,
    "series": _USUAL,
    "real": _USUAL,
    "workbench": ("DATA", "--seeds", "1", "--quality", "fast"),
    "speed": (*_USUAL, "--release", str(Path(__file__).parents[1] / "src")),
    "large_stack": ("OUT",),
    "damage": ("DATA",),
    "verdicts": ("DATA",),
    "picture": ("OUT/picture.png",),
    "preview": ("--strokes", "1"),
}
_RUN_BY_OTHERS = ("tiny", "stream")


def write_data(folder: Path) -> None:
    """Small stand-ins for the files that sources.csv lists."""
    rng, cell = np.random.default_rng(0), data.cell()[300:556:4, 250:506:4] / 255
    grain = ndimage.gaussian_filter(rng.random((28, 80, 80)), 2)
    grain = (grain - grain.min()) / np.ptp(grain)
    psf = ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1)), 3), 0.8)
    bars = np.float32(grain[:8, :24, :24] > 0.5)
    gains = rng.normal(1, 0.03, 64)
    files = {
        "classic/boat": data.camera()[100:164, 200:264],
        "microscopy/actin": rng.poisson(200 * cell).astype(np.uint16),
        "blur-kernels/levin-1": np.float32(np.eye(5) / 5),
        "pairs/bacteria": rng.poisson(20 * cell).astype(np.uint16),
        "pairs/bacteria.clean": np.float32(cell),
        "pairs/bacteria.noise2noise": np.float32(ndimage.gaussian_filter(cell, 1)),
        "pairs/dim-nuclei": rng.poisson(5 * cell).astype(np.uint16),
        "pairs/dim-nuclei.clean": np.float32(cell),
        "real/nuclei-stack": np.uint16(1000 * grain[:9, :32, :32]),
        "real/moving-nuclei": np.uint16(1000 * grain[:9, :32, :32]),
        "real/light-sheet": np.uint8(200 * cell * gains[:, None]),
        "real/tooth-sinogram": np.float32(10 + 1000 * (0.2 + cell) * gains),
        "real/tooth-flat-and-dark": np.float32([10 + 1500 * gains, np.full(64, 10)]),
        "volumes/pollen": np.uint16(1000 * grain),
        "volumes/widefield-nucleus": rng.poisson(100 + 500 * grain[:8, :24, :24]).astype(np.uint16),
        "volumes/bars-truth": bars,
        "volumes/bars-observed": ndimage.convolve(bars, psf)
        + np.float32(0.02) * rng.random(bars.shape, np.float32),
        "volumes/bars-psf": np.float32(psf),
    }
    for name, image in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / f"{name}.tif", image, photometric="minisblack")
    (folder / "slides").mkdir()
    imsave(folder / "slides" / "stroma.png", data.immunohistochemistry()[:256, :256])


def works(name: str, folder: str) -> bool:
    sys.argv = [name, *(a.replace("DATA", folder).replace("OUT", folder) for a in COMMANDS[name])]
    start, printed = time.perf_counter(), io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), warnings.catch_warnings(action="ignore"):
            runpy.run_module(f"benchmarks.{name}", run_name="__main__")
    except (Exception, SystemExit):
        print(f"{name}: FAILED\n{printed.getvalue()}{traceback.format_exc()}", flush=True)
        return False
    lines = printed.getvalue().splitlines()
    rows, left_out = sum(line[:1] == "|" for line in lines), [s for s in lines if "Left out" in s]
    print(
        f"{name}: {rows} lines of tables, {time.perf_counter() - start:.0f} s",
        *left_out,
        flush=True,
    )
    return True


def main(names: list[str]) -> bool:
    os.environ["KREG_TINY_BENCHMARKS"] = "1"  # before `common` is imported
    for path in sorted(Path(__file__).parent.glob("*.py")):
        is_script = '__name__ == "__main__"' in path.read_text(encoding="utf-8")
        if is_script and path.stem not in (*COMMANDS, *_RUN_BY_OTHERS) and not names:
            print(f"{path.stem}: left out, since it has no tiny form")
    with tempfile.TemporaryDirectory() as folder:
        write_data(Path(folder))
        return all([works(name, folder) for name in names or COMMANDS])  # noqa: C419


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
