import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, sparse
from skimage.restoration import inpaint_biharmonic

import napari_kreg as kreg
from napari_kreg.analysis import check_fill, uncertainty
from napari_kreg.analysis.fills import holes
from napari_kreg.analysis.fills.hiding import choose_hidden
from napari_kreg.analysis.fills.scatter import Calibration, Scatter
from napari_kreg.degrade import lines_mask, random_mask, scratches_mask
from napari_kreg.resolve import read_scene

FAST = {"quality": "fast"}


def texture(shape=(96, 96), seed=0, noise=1.0):
    rng = np.random.default_rng(seed)
    blobs = ndimage.gaussian_filter(rng.normal(size=shape), 2)
    return 500 + 30 * blobs / blobs.std() + noise * rng.normal(size=shape)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def hidden_for(mask):
    image = holes.Holes(read_scene(mask, mask, spatial_axes=[*range(mask.ndim)]))
    window = image.window(next(image.cells()))
    hidden = choose_hidden(window, np.zeros_like(window.missing), np.random.default_rng(0))
    return window.missing[0], hidden[0]


@pytest.mark.parametrize(
    ("make", "fraction"), [(lines_mask, 0.12), (scratches_mask, 0.1), (random_mask, 0.8)]
)
def test_the_estimates_match_the_errors_that_were_really_made(make, fraction):
    truth, mask = texture(), make((96, 96), fraction=fraction, seed=1)
    image = np.where(mask, -1e6, truth)
    filled = kreg.inpaint(image, mask, **FAST).image
    check = check_fill(image, mask, **FAST)
    errors = (filled - truth)[mask]
    assert check.rmse == pytest.approx(rms(errors), rel=0.25)
    biharmonic = rms((inpaint_biharmonic(image, mask) - truth)[mask])
    assert check.biharmonic_rmse == pytest.approx(biharmonic, rel=0.3)
    assert check.nearest_rmse > check.biharmonic_rmse
    assert check.reliable

    deviation = uncertainty(image, mask, filled, check=check)
    assert deviation.dtype == np.float32
    assert not deviation[~mask].any()
    assert 0.9 <= np.mean(np.abs(errors) <= 2 * deviation[mask]) <= 0.99


def test_the_copy_has_the_shape_of_the_hole_and_lies_clear_of_it():
    mask = np.zeros((200, 200), bool)
    mask[90:100, 80:110] = True
    missing, hidden = hidden_for(mask)
    (box,) = ndimage.find_objects(hidden.view(np.uint8))
    assert hidden[box].shape == (10, 30)
    assert hidden[box].all()
    assert 2 <= ndimage.distance_transform_edt(~missing)[hidden].min() <= 20


def test_little_is_hidden_of_a_sparse_scan():
    missing, hidden = hidden_for(random_mask((128, 128)))
    assert not (missing & hidden).any()
    assert 0.03 < hidden.sum() / (~missing).sum() < 0.15


def test_the_copy_of_a_missing_slice_is_a_slice():
    mask = np.zeros((15, 40, 40), bool)
    mask[7] = True
    _, hidden = hidden_for(mask)
    assert hidden.any(axis=(1, 2)).sum() == 1
    assert hidden.sum() > 0.7 * 40 * 40


def test_a_calibration_recovers_a_known_gain_and_ignores_chance():
    rng = np.random.default_rng(0)
    sigma = np.repeat([1.0, 10.0], 4000)
    scatter = Scatter(0 * sigma, rng.normal(0, sigma[:, None], (8000, 24)), sparse.eye(8000))
    for gains in ([1, 1], [2, 0.3]):
        true = sigma * np.repeat(gains, 4000)
        found = Calibration.fit([(scatter, rng.normal(0, np.c_[true, sigma]))]).variance(scatter)
        np.testing.assert_allclose(np.median((found**0.5 / true).reshape(2, -1), 1), 1, atol=0.1)


def test_uncertainty_grows_with_texture_and_with_depth():
    image = np.hstack([500 + 0.05 * (texture((64, 64)) - 500), texture((64, 64))])
    image[26:38, 20:32] = image[26:38, 90:102] = np.nan
    deviation = uncertainty(image, None, kreg.inpaint(image, **FAST).image, **FAST)
    assert deviation[32, 96] > 3 * deviation[32, 26] > 0
    assert deviation[32, 96] > 1.5 * deviation[26, 90]


def test_each_channel_of_a_lazy_stack_is_calibrated_in_its_own_units():
    plane = texture((48, 48))
    stack = np.stack([np.stack([plane, 100 * plane], axis=-1)] * 2).astype(np.uint16)
    mask = lines_mask((48, 48), fraction=0.1)
    options = {"channel_axis": -1, **FAST}
    filled = kreg.inpaint(stack, mask, **options).image
    deviation = uncertainty(da.from_array(stack), mask, filled, **options)
    assert deviation.shape == stack.shape
    dim, bright = deviation[:, mask].mean(axis=(0, 1))
    assert bright / dim == pytest.approx(100, rel=0.2)


def test_an_image_of_several_windows_gets_a_deviation_at_every_missing_pixel(monkeypatch):
    monkeypatch.setitem(holes._CELL_SIDE, 2, 40)
    image, mask = texture((80, 100)), lines_mask((80, 100))
    deviation = uncertainty(image, mask, kreg.inpaint(image, mask, **FAST).image, **FAST)
    np.testing.assert_array_equal(deviation > 0, mask)


def test_the_check_is_seeded_and_blind_to_what_is_under_the_mask():
    image, mask = texture((40, 40)), lines_mask((40, 40))
    first, second = (check_fill(np.where(mask, junk, image), mask, **FAST) for junk in (0, 1e9))
    assert first == second
    assert f"{first.rmse:.3g}" in first.summary()


def test_a_mask_without_room_for_a_copy_is_said_to_be_rough():
    image = texture((40, 40))
    image[::2] = np.nan
    check = check_fill(image, **FAST)
    assert not check.reliable
    assert "only rough" in check.summary()


def test_a_band_on_the_frame_is_less_certain_than_one_inside():
    image = texture((64, 64), noise=0.2)
    image[:2] = image[30:33] = np.nan
    deviation = uncertainty(image, None, kreg.inpaint(image, **FAST).image, **FAST)
    assert deviation[0].mean() > 1.5 * deviation[31].mean()


def test_a_constant_image_has_no_error():
    assert check_fill(np.full((32, 32), 9, np.uint8), lines_mask((32, 32)), **FAST).rmse == 0


def test_cancelling_midway():
    def cancel(progress):
        if progress.fraction > 0.2:
            raise kreg.Cancelled

    with pytest.raises(kreg.Cancelled):
        check_fill(texture((40, 40)), lines_mask((40, 40)), progress=cancel, **FAST)


def test_masks_that_cannot_be_checked_are_explained():
    image = texture((16, 16))
    with pytest.raises(ValueError, match="mask is empty"):
        check_fill(image, np.zeros((16, 16)))
    with pytest.raises(ValueError, match="too few known pixels"):
        check_fill(image, np.ones((16, 16)))
    with pytest.raises(ValueError, match=r"mask has shape \(3, 3\)"):
        check_fill(image, np.ones((3, 3)))
    assert not uncertainty(image, None, image).any()
