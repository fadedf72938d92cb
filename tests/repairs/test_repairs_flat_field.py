import numpy as np
import pytest
from scipy import ndimage

from napari_kreg.repairs import flat_field
from napari_kreg.repairs.flat_field import estimate_flat_field

ROWS, COLS = np.indices((96, 96))
FLAT = 1 - 0.3 * (np.hypot(ROWS - 40, COLS - 55) / 70) ** 2
FLAT *= 1 - 0.2 * np.exp(-((np.hypot(ROWS - 60, COLS - 30) / 5) ** 2))


def tiles(seeds, contrast=3.0, exposure=0.0):
    rng = np.random.default_rng(0)
    for seed in seeds:
        cells = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=FLAT.shape), 3)
        scene = 1 + contrast * (cells / cells.std() - 0.3).clip(0, 1)
        yield rng.poisson(2000 * np.exp(rng.uniform(-exposure, exposure)) * scene * FLAT)[None]


@pytest.mark.parametrize("exposure", [0, 0.5])
@pytest.mark.parametrize("contrast", [3, -0.6])
def test_shading_is_found_in_fluorescence_and_bright_field(contrast, exposure):
    flat = estimate_flat_field(tiles(range(20), contrast, exposure))
    assert flat.mean() == pytest.approx(1)
    assert np.log(flat[0] / FLAT).std() < 0.015


def test_many_large_planes_are_sampled_and_binned(monkeypatch):
    monkeypatch.setattr(flat_field, "_MOST_PLANES", 24)
    monkeypatch.setattr(flat_field, "_MOST_PIXELS", 64**2)
    holed = (np.where((ROWS == 5) & (COLS == 5), np.nan, tile) for tile in tiles(range(40)))
    assert np.log(estimate_flat_field(holed)[0] / FLAT).std() < 0.02


@pytest.mark.parametrize(
    ("planes", "reason"),
    [
        (lambda: [], "at least 8 planes"),
        (lambda: tiles(range(7)), "there are 7"),
        (lambda: tiles([0] * 20), "too alike"),
        (lambda: tiles([0, 1, 2] * 7), "too alike"),
        (lambda: np.zeros((9, 1, 8, 8)), "dark level"),
        (lambda: [np.ones((1, 8, 8)), np.ones((1, 8, 9))], "one shape"),
    ],
)
def test_unfit_planes_are_refused_with_the_reason(planes, reason):
    with pytest.raises(ValueError, match=reason):
        estimate_flat_field(planes())
