"""Other images, masks and noise levels than those of `microscopy`. It needs no data folder.

These images were used while the settings were chosen, so they count as tuned on.

python -m benchmarks.held_out
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage
from skimage import data

import napari_kreg as kreg
from benchmarks import peers
from benchmarks.common import (
    Images,
    blurred,
    few,
    gaussian,
    psnr,
    sized,
    stretched,
    table,
    with_noise,
)
from benchmarks.microscopy import MASKS

SEED = 77
SIDE = sized(320, 64)


def images() -> Images:
    rng = np.random.default_rng(SEED)
    points = (rng.random((SIDE, SIDE)) < 0.001) * rng.uniform(0.3, 1, (SIDE, SIDE))
    whole = {
        "cell": data.cell()[220:, 220:],
        "retina": data.retina()[500:, 100:, 1],
        "hubble": data.hubble_deep_field()[..., 1],
        "gravel": data.gravel(),
        "moon": data.moon(),
        "spots": with_noise(stretched(ndimage.gaussian_filter(points, 1.5)), 0.005, SEED + 1),
    }
    return {name: stretched(image[:SIDE, :SIDE]) for name, image in few(whole).items()}


def fill_gains(truth: np.ndarray, mask: np.ndarray) -> tuple[float, float]:
    result = kreg.inpaint(truth * ~mask, mask)
    ours = psnr(result.image, truth, mask)
    best = max(psnr(peer(truth, mask), truth, mask) for peer in peers.INPAINTERS.values())
    return ours - best, ours - psnr(result.guide, truth, mask)


def deblurring_gains(truth: np.ndarray, noise: float) -> tuple[float, float]:
    psf = gaussian(17, 2.0)
    soft = with_noise(blurred(truth, psf), noise, SEED)
    result = kreg.deblur(soft, psf, boundary="wrap")
    ours = psnr(result.image, truth)
    rivals = (peers.tuned_wiener, peers.tuned_richardson_lucy)
    best = max(psnr(peer(soft, psf, truth), truth) for peer in rivals)
    return ours - best, ours - psnr(result.guide, truth)


def rows(truths: list[np.ndarray]) -> Iterator[list[Any]]:
    def row(title: str, gains: list[tuple[float, float]]) -> list[Any]:
        over_peer, over_guide = np.transpose(gains)
        return [title, *(f"{g:+.2f}" for g in (*over_peer, over_peer.mean(), over_guide.mean()))]

    for title, make in MASKS.items():
        yield row(title, [fill_gains(truth, make(truth.shape, seed=SEED)) for truth in truths])
    for noise in sized((0, 0.01, 0.03, 0.1), (0.03,)):
        yield row(f"blur 2, σ = {noise}", [deblurring_gains(truth, noise) for truth in truths])


if __name__ == "__main__":
    named = images()
    header = ["case", *named, "mean", "over guide"]
    table("Gain (dB) of `balanced` over each image's best peer", header, rows([*named.values()]))
