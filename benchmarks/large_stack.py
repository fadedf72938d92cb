"""A 60 × 2048² widefield stack from file to file, on the command line. It takes some minutes.

python -m benchmarks.large_stack FOLDER
"""

import math
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import tifffile
from scipy import fft

import napari_kreg as kreg
from benchmarks import specimens, volumes
from benchmarks.common import sized, table
from benchmarks.microscopes import MICROSCOPES, SPACING
from benchmarks.raw import camera

SHAPE, CELL = sized(((60, 2048, 2048), 256), ((9, 64, 64), 32))
MICROSCOPE = MICROSCOPES["widefield"]


def write_stack(path: Path) -> np.ndarray:
    """Repeat one periodic cell of filaments, with fresh noise. Returns its truth."""
    rng = np.random.default_rng(0)
    truth = specimens.filaments((SHAPE[0], CELL, CELL), rng)
    psf, folded = (
        MICROSCOPE.psf((SHAPE[0] - 1, *[3 * CELL // 2 - 1] * 2)),
        np.zeros((2 * SHAPE[0], CELL, CELL)),
    )
    np.add.at(
        folded,
        np.ix_(
            *((np.arange(n) - n // 2) % m for n, m in zip(psf.shape, folded.shape, strict=True))
        ),
        psf,
    )
    light = fft.irfftn(fft.rfftn(truth, folded.shape) * fft.rfftn(folded))[: SHAPE[0]].clip(0)
    truth, light = (300 * a / light.max() + specimens.BACKGROUND for a in (truth, light))
    planes = (
        camera(np.tile(plane, (SHAPE[1] // CELL,) * 2), rng).astype(np.uint16) for plane in light
    )
    sizes = {f"PhysicalSize{axis}": step for axis, step in zip("ZYX", SPACING, strict=True)}
    tifffile.imwrite(path, planes, shape=SHAPE, dtype=np.uint16, metadata={"axes": "ZYX", **sizes})
    return truth


def run_command(*arguments: object) -> tuple[float, float, int]:
    """Its seconds on the clock and of the CPU, and its peak memory."""
    start, busy, peak = time.perf_counter(), 0.0, 0
    process = psutil.Popen([sys.executable, "-m", "napari_kreg", *map(str, arguments)])
    while process.poll() is None:
        busy, peak = sum(process.cpu_times()[:2]), max(peak, process.memory_info().rss)
        time.sleep(0.2)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return time.perf_counter() - start, busy, peak


def main(folder: Path) -> None:
    source, target = folder / "in.ome.tif", folder / "out.ome.tif"
    truth = write_stack(source)
    _, small = specimens.acquired(specimens.filaments, volumes.TIMED, MICROSCOPE, 300, 100)
    np.save(folder / "small.npy", small[:16, :64, :64])
    flags = ["--na", 1.4, "--wavelength", 520, "--modality", "widefield", "--volume"]
    flags += ["--quality", "fast", "--overwrite", "--progress"]
    sizes = "--spacing", ",".join(map(str, SPACING))
    *_, idle = run_command(
        "deblur", folder / "small.npy", "-o", folder / "warm.npy", *flags, *sizes
    )

    def time_small() -> float:
        start = time.process_time()
        volumes.restored(small, MICROSCOPE, "fast")
        return time.process_time() - start

    times = [time_small() for _ in range(3)][1:]
    seconds, busy, peak = run_command("deblur", source, "-o", target, *flags)
    each = busy / math.prod(SHAPE) / (np.median([*times, time_small(), time_small()]) / small.size)

    # At a seam, the error would step by more than it does between other neighbours.
    import dask.array as da

    lazy = kreg.deblur(
        da.from_array(tifffile.memmap(source)), MICROSCOPE.told, spacing=SPACING, quality="fast"
    )
    edges = [np.cumsum(sizes)[:-1] for sizes in lazy.image.chunks]
    middle = range(SHAPE[0] // 3, 2 * SHAPE[0] // 3)
    planes = tifffile.imread(target, key=middle)
    whole = np.tile(truth[middle].astype(np.float32), (1, *[SHAPE[1] // CELL] * 2))
    gain, offset = np.polyfit(planes.ravel()[::101], whole.ravel()[::101], 1)
    error = np.float32(gain) * planes + np.float32(offset) - whole
    steps = np.sqrt(np.mean(np.square(np.diff(error)), axis=(0, 1)))
    # The same column of the other cells has the same truth, and no seam.
    usual = np.median(np.append(steps, steps[-1]).reshape(-1, CELL), axis=0)
    seam = np.mean(steps[edges[2] - 1] / usual[(edges[2] - 1) % CELL])
    psnr = 20 * np.log10(np.ptp(truth) / np.sqrt(np.mean(np.square(error))))
    header = [
        "seconds",
        "CPU time for each voxel, over 32 × 192²",
        "peak above idle",
        "tiles",
        "dB",
    ]
    row = [f"{seconds:.0f}", each, f"{(peak - idle) / 1e6:.0f} MB", lazy.image.npartitions, psnr]
    table("At `fast`", [*header, "error's step at seams, over elsewhere"], [[*row, float(seam)]])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
