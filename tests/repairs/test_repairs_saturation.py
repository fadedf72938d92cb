import itertools

import numpy as np
import pytest
from scipy import ndimage

from napari_kreg.repairs.saturation import fill_saturated

LEVEL = 4000


def completed(image, mask):
    return np.fmax(fill_saturated(image, mask), image)


def spots(widths, count=3):
    """A grid of spots, of which the first is eight times too bright."""
    rng, steps = np.random.default_rng(0), 9 * np.array(widths)
    places = np.moveaxis(np.indices((count * steps).astype(int)), 0, -1)
    light = 50.0
    for n, cell in enumerate(itertools.product(range(count), repeat=len(widths))):
        centre = (np.array(cell) + rng.uniform(0.45, 0.55, len(cell))) * steps
        peak = LEVEL * (rng.uniform(0.4, 0.8) if n else 8)
        light = light + peak * (1 + (((places - centre) / widths) ** 2).sum(axis=-1) / 3) ** -3
    return rng.poisson(light).astype(float)


@pytest.mark.parametrize(("widths", "count"), [((2,), 8), ((2, 3), 3), ((2.5, 1.5, 1.5), 2)])
def test_a_saturated_spot_gets_its_light_back(widths, count):
    truth = spots(widths, count)
    mask = truth >= LEVEL
    filled = completed(truth.clip(max=LEVEL)[None], mask)[0]
    assert filled[mask].sum() == pytest.approx(truth[mask].sum(), rel=0.1)
    np.testing.assert_array_equal(filled[~mask], truth[~mask])


def test_a_loose_mask_and_an_unsaturated_channel_keep_what_was_measured():
    truth = spots((2, 2)) * np.array([1, 0.05])[:, None, None]
    mask = ndimage.binary_dilation(truth[0] >= LEVEL, iterations=2)
    filled = completed(truth.clip(max=LEVEL), mask)
    np.testing.assert_allclose(filled[:, mask].sum(axis=1), truth[:, mask].sum(axis=1), rtol=0.1)


def test_a_saturated_area_among_spots_is_neither_darkened_nor_taken_for_a_spot():
    image = spots((2, 2), 4)
    image[30:42, 30:42] = LEVEL
    image[35, 35] = np.nan
    mask = ~(image < LEVEL)
    filled = completed(image.clip(max=LEVEL)[None], mask)[0]
    assert np.isnan(filled).sum() == 1
    assert (filled[image >= LEVEL] >= LEVEL).all()
    assert np.nanmax(filled[30:42, 30:42]) == LEVEL
