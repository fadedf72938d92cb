"""Borders that are not periodic, and volumes.

python -m benchmarks.geometry DATA
"""

from argparse import Namespace
from typing import Any

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg
from skimage import restoration

import napari_kreg as kreg
from benchmarks.common import (
    blurred,
    few,
    gaussian,
    listed,
    psnr,
    read,
    read_folder,
    read_some,
    run_parts,
    sized,
    stretched,
    table,
    with_noise,
)

RIM, CROP, NOISE = 8, sized(32, 8), 0.02


def exact_wiener(data: np.ndarray, psf: np.ndarray, truth: np.ndarray, seen: np.ndarray) -> Any:
    """The best linear estimate from the `seen` pixels, given the truth's smoothed spectrum.

    It treats the border exactly, so what it loses to cropping is light that left the frame.
    """
    impulse = np.zeros(truth.shape)
    impulse[0, 0] = 1
    transfer = fft.rfft2(blurred(impulse, psf.astype(float)))
    power = ndimage.gaussian_filter(abs(fft.fft2(truth - truth.mean())) ** 2, 2, mode="wrap")
    power = power[:, : transfer.shape[1]] / truth.size
    covariance = power * abs(transfer) ** 2 + NOISE**2

    def filtered(image: np.ndarray, response: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(image.reshape(truth.shape)) * response, truth.shape)

    def on_seen(response: np.ndarray) -> LinearOperator:
        return LinearOperator((truth.size,) * 2, lambda v: seen * filtered(v, response))

    rhs = (seen * (data - truth.mean())).ravel()
    weights, _ = cg(on_seen(covariance), rhs, M=on_seen(1 / covariance), rtol=1e-4)
    return truth.mean() + filtered(weights, power * transfer.conj())


def borders(args: Namespace) -> None:
    images = read_folder(args.data, "microscopy", stretch=True)
    psfs = {"Gaussian 1.6": gaussian(25, 1.6)}
    psfs |= read_some(args.data, listed("blur-kernels"))
    inner = np.s_[CROP:-CROP, CROP:-CROP]

    def row(name: str) -> list[Any]:
        scores = []
        for truth in images.values():
            data = with_noise(blurred(truth, psfs[name].astype(float)), NOISE, args.seed)
            rim = np.ones(truth[inner].shape, bool)
            rim[RIM:-RIM, RIM:-RIM] = False
            periodic = kreg.deblur(data, psfs[name], boundary="wrap").image[inner]
            cropped = kreg.deblur(data[inner], psfs[name]).image
            seen = np.pad(np.ones(rim.shape), CROP)
            ideal = [exact_wiener(data, psfs[name], truth, s)[inner] for s in (1 + 0 * seen, seen)]
            scores.append([psnr(image, truth[inner], rim) for image in (periodic, cropped, *ideal)])
        periodic, cropped, whole, part = np.mean(scores, axis=0)
        return [name, periodic, cropped, f"{cropped - periodic:+.2f}", f"{part - whole:+.2f}"]

    title = f"Mean PSNR (dB) in a rim of {RIM} px, σ = {NOISE}"
    table(
        title,
        ["PSF", "uncropped, periodic", "cropped", "difference", "exact Wiener's"],
        map(row, psfs),
    )


def missing_slice(args: Namespace) -> None:
    volume = stretched(*read(args.data, "volumes/pollen.tif"))

    def row(z: int) -> list[Any]:
        damaged = volume.copy()
        damaged[z] = np.nan
        fills = [(volume[z - 1] + volume[z + 1]) / 2]
        fills += [
            kreg.inpaint(damaged, spatial_axes=(0, 1, 2), quality=q).image[z] for q in args.quality
        ]
        return [z, *(psnr(fill, volume[z]) for fill in fills)]

    slices = [len(volume) * quarter // 4 for quarter in few((1, 2, 3))]
    header = ["slice", "mean of neighbours", *args.quality]
    table("PSNR (dB) of one missing slice of `pollen`", header, map(row, slices))


def bars(args: Namespace) -> None:
    files = (f"volumes/bars-{name}.tif" for name in ("truth", "observed", "psf"))
    truth, observed, psf = map(np.float32, read(args.data, *files))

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
