"""Borders that are not periodic, and volumes.

python -m benchmarks.geometry DATA
"""

from argparse import Namespace
from typing import Any

import numpy as np
import tifffile
from skimage import restoration

import napari_kreg as kreg
from benchmarks.common import (
    blurred,
    gaussian,
    psnr,
    read_folder,
    run_parts,
    stretched,
    table,
    with_noise,
)

RIM, CROP = 8, 32


def borders(args: Namespace) -> None:
    images = read_folder(args.data, "microscopy", stretch=True)
    psfs = {"Gaussian 1.6": gaussian(25, 1.6)}
    psfs |= {p.stem: tifffile.imread(p) for p in sorted((args.data / "blur-kernels").glob("*.tif"))}
    inner = np.s_[CROP:-CROP, CROP:-CROP]

    def row(name: str) -> list[Any]:
        scores = []
        for truth in images.values():
            data = with_noise(blurred(truth, psfs[name].astype(float)), 0.02, args.seed)
            rim = np.ones(truth[inner].shape, bool)
            rim[RIM:-RIM, RIM:-RIM] = False
            periodic = kreg.deblur(data, psfs[name], boundary="wrap").image[inner]
            cropped = kreg.deblur(data[inner], psfs[name]).image
            scores.append([psnr(image, truth[inner], rim) for image in (periodic, cropped)])
        periodic, cropped = np.mean(scores, axis=0)
        return [name, periodic, cropped, f"{cropped - periodic:+.2f}"]

    title = f"Mean PSNR (dB) in a rim of {RIM} px, σ = 0.02"
    table(title, ["PSF", "uncropped, periodic", "cropped", "difference"], map(row, psfs))


def missing_slice(args: Namespace) -> None:
    volume = stretched(tifffile.imread(args.data / "volumes" / "pollen.tif"))

    def row(z: int) -> list[Any]:
        damaged = volume.copy()
        damaged[z] = np.nan
        fills = [(volume[z - 1] + volume[z + 1]) / 2]
        fills += [
            kreg.inpaint(damaged, spatial_axes=(0, 1, 2), quality=q).image[z] for q in args.quality
        ]
        return [z, *(psnr(fill, volume[z]) for fill in fills)]

    slices = [len(volume) * quarter // 4 for quarter in (1, 2, 3)]
    header = ["slice", "mean of neighbours", *args.quality]
    table("PSNR (dB) of one missing slice of `pollen`", header, map(row, slices))


def bars(args: Namespace) -> None:
    truth, observed, psf = (
        tifffile.imread(args.data / "volumes" / f"bars-{name}.tif").astype(np.float32)
        for name in ("truth", "observed", "psf")
    )

    def correlation(image: np.ndarray) -> float:
        return float(np.corrcoef(image.ravel(), truth.ravel())[0, 1])

    wieners = (
        restoration.wiener(observed, psf / psf.sum(), balance, clip=False)
        for balance in np.geomspace(1e-7, 1, 15)
    )
    row = [correlation(observed), max(map(correlation, wieners))]
    row += [correlation(kreg.deblur(observed, psf, quality=q).image) for q in args.quality]
    table("Correlation of `bars` with its truth", ["observed", "best Wiener", *args.quality], [row])


if __name__ == "__main__":
    run_parts(__doc__, {"borders": borders, "slice": missing_slice, "bars": bars})
