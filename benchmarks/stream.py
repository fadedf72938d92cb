"""Inpaint FOLDER/in.zarr into FOLDER/out.zarr in a process of its own, to measure its memory.

Prints the peak resident bytes above the warmed-up idle process, and the NaN pixels left.
"""

import sys
import threading
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import zarr

import napari_kreg as kreg


def main(folder: Path, budget: int) -> None:
    source = zarr.open_array(folder / "in.zarr", mode="r")
    kreg.inpaint(da.from_array(source[:128, :128]), quality="fast").image.compute()
    process, finished = psutil.Process(), threading.Event()
    idle = peak = process.memory_info().rss

    def watch() -> None:
        nonlocal peak
        while not finished.wait(0.002):
            peak = max(peak, process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    kreg.inpaint(source, quality="fast", memory=budget).image.to_zarr(str(folder / "out.zarr"))
    finished.set()
    watcher.join()
    print(peak - idle, int(np.isnan(da.from_zarr(str(folder / "out.zarr"))).sum().compute()))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
