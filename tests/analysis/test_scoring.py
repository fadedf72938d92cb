from functools import partial

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data, restoration
from skimage import metrics as reference

import napari_kreg as kreg
from napari_kreg.analysis import baselines, metrics, sweep
from napari_kreg.degrade import degrade, scratches_mask
from napari_kreg.method.kernels import KERNELS

TRUTH = data.camera()[100:196, 200:296]
NOISY = np.clip(TRUTH + np.random.default_rng(0).normal(0, 9, TRUTH.shape), 0, 255).astype(np.uint8)


def rmse(image, truth=TRUTH):
    return np.sqrt(reference.mean_squared_error(truth.astype(float), image.astype(float)))


def test_metrics_match_scikit_image():
    region = scratches_mask(TRUTH.shape)
    result = metrics(TRUTH, NOISY, region, data_range=255)
    ssim, ssim_map = reference.structural_similarity(TRUTH, NOISY, full=True)
    assert result.whole.psnr == pytest.approx(reference.peak_signal_noise_ratio(TRUTH, NOISY))
    assert result.whole.ssim == pytest.approx(ssim)
    assert result.whole.rmse == pytest.approx(rmse(NOISY))
    assert result.region.rmse == pytest.approx(rmse(NOISY[region], TRUTH[region]))
    assert result.region.ssim == pytest.approx(ssim_map[region].mean())


def test_metrics_of_a_lazy_colour_stack():
    truth = np.stack([data.astronaut()[:32, :32], data.astronaut()[32:64, :32]])
    result = metrics(da.from_array(truth), truth // 2, channel_axis=-1, data_range=255)
    planes = [reference.structural_similarity(t, t // 2, channel_axis=-1) for t in truth]
    assert result.whole.ssim == pytest.approx(np.mean(planes))
    assert result.region is None


def test_metrics_leave_out_nan_and_cope_with_nothing_to_score():
    holed = TRUTH.astype(float)
    holed[40:50] = np.nan
    result = metrics(TRUTH, holed, np.isnan(holed))
    assert (result.whole.psnr, result.whole.rmse) == (np.inf, 0)
    assert result.whole.ssim == pytest.approx(1)
    assert np.isnan(result.region.rmse)
    assert result.data_range == np.ptp(TRUTH)
    assert np.isnan(metrics(TRUTH[:2], NOISY[:2]).whole.ssim)
    with pytest.raises(ValueError, match="shape"):
        metrics(TRUTH, NOISY[1:])


def test_biharmonic_is_scikit_images_across_tile_edges():
    image = data.camera()[:200, 100:300].astype(np.uint16) * 16
    mask = scratches_mask(image.shape, fraction=0.05)
    expected = restoration.inpaint_biharmonic(image.astype(float), mask)
    filled = baselines(np.where(mask, 0, image), mask=mask)["biharmonic"]
    assert filled.dtype == np.float32
    assert rmse(filled[mask], expected[mask]) < 0.05 * rmse(expected[mask], image[mask])
    np.testing.assert_array_equal(filled[~mask], image[~mask])


def test_biharmonic_fills_a_missing_slice_from_its_neighbours():
    volume = np.arange(9.0)[:, None, None] * np.ones((9, 12, 12))
    holed = volume.copy()
    holed[4] = np.nan
    filled = baselines(holed, spatial_axes=(0, 1, 2))["biharmonic"]
    np.testing.assert_allclose(filled, volume, atol=1e-6)


@pytest.mark.parametrize("psf", [1.5, np.tri(6, 4)], ids=["gaussian", "even and asymmetric"])
def test_deconvolution_sharpens_in_the_images_units_without_a_shift(psf):
    truth = 40.0 * TRUTH - 500
    blurred = degrade(truth, psf=psf, noise=40).image
    results = baselines(blurred, psf=psf)
    assert list(results) == ["Wiener", "Richardson-Lucy"]
    for restored in results.values():
        assert rmse(restored, truth) < 0.85 * rmse(blurred, truth)
        assert restored.mean() == pytest.approx(truth.mean(), rel=0.01)


@pytest.mark.parametrize("noise", [0.5, 10])
def test_richardson_lucy_stops_itself_about_where_scikit_images_is_at_its_best(noise):
    truth, inner = TRUTH + 500.0, np.s_[12:-12, 12:-12]
    blurred = degrade(truth, psf=1.5, noise=noise)
    ours = baselines(blurred.image, psf=blurred.psf)["Richardson-Lucy"]
    padded = np.pad(blurred.image, 24, "reflect")
    theirs = (
        restoration.richardson_lucy(padded, blurred.psf, count, clip=False)[24:-24, 24:-24]
        for count in (1, 2, 4, 8, 15, 30)
    )
    assert rmse(ours[inner], truth[inner]) < 1.05 * min(
        rmse(x[inner], truth[inner]) for x in theirs
    )
    assert rmse(ours, truth) < rmse(blurred.image, truth)


@pytest.mark.parametrize("align", ["center", "corner"])
def test_bicubic_lands_on_the_fine_grid(align):
    smooth = ndimage.gaussian_filter(TRUTH.astype(float), 6)
    coarse = degrade(smooth, factor=(2, 3), align=align).image
    fine = baselines(coarse, factor=(2, 3), align=align)["bicubic"]
    np.testing.assert_allclose(fine[9:-9, 9:-9], smooth[9:-9, 9:-9], atol=0.5)


def test_a_sweep_stacks_what_single_runs_give():
    restore = partial(kreg.deblur, TRUTH[:32, :32], 1.0, quality="fast")
    fractions = []
    swept = sweep(restore, "rho", progress=lambda step: fractions.append(step.fraction))
    usual = restore()
    assert swept.values[2] == usual.settings["rho"]
    np.testing.assert_array_equal(swept.images[2], usual.image)
    np.testing.assert_array_equal(swept.images[4], restore(rho=swept.values[4]).image)
    assert fractions == sorted(fractions)
    assert [r.settings["kernel"] for r in sweep(restore, "kernel").results] == list(KERNELS)
    assert [r.settings["quality"] for r in sweep(restore, "quality", ["fast"]).results] == ["fast"]


def test_a_sweep_goes_on_after_a_divergence():
    def restore(solver, progress):
        if solver == "pnp-ista":
            raise kreg.DivergenceError("diverged")
        return kreg.deblur(TRUTH[:24, :24], 1.0, quality="fast", solver=solver)

    swept = sweep(restore, "solver", ["pnp-ista", "cg"])
    assert (swept.values, swept.diverged, len(swept.images)) == (("cg",), ("pnp-ista",), 1)
    with pytest.raises(kreg.DivergenceError, match="every value"):
        sweep(restore, "solver", ["pnp-ista"])
    with pytest.raises(ValueError, match="solver is 'newton'"):
        sweep(restore, "solver", ["cg", "newton"])


def test_classical_methods_refuse_a_plane_that_does_not_fit_the_budget():
    with pytest.raises(ValueError, match="memory"):
        baselines(np.ones((1024, 1024)), psf=1.5, memory="50MB")


@pytest.mark.parametrize(
    "damage", [{}, {"psf": 1.0, "iterations": 2}, {"factor": 2}, {"task": "denoise"}]
)
@pytest.mark.parametrize("order", [(1, 2, 0), (2, 1, 0), (1, 0, 2)])
def test_classical_results_do_not_depend_on_the_order_of_axes(order, damage):
    image = np.stack([NOISY[:40, :48], NOISY[40:80, :48]])
    mask = np.zeros(image.shape, bool)
    mask[:, 20:23] = mask[:, 2:6, 3:8] = True
    expected = baselines(image, mask=mask, channel_axis=0, **damage)
    channel, *spatial = np.argsort(order).tolist()
    image, mask = (array.transpose(order).copy() for array in (image, mask))
    found = baselines(image, mask=mask, channel_axis=channel, spatial_axes=spatial, **damage)
    for name, result in expected.items():
        np.testing.assert_allclose(found[name], result.transpose(order), atol=1e-3)


def test_a_volume_that_lost_planes_along_two_axes_is_filled():
    volume = np.stack([TRUTH[top : top + 12, :16] for top in range(10)]).astype(float)
    mask = np.zeros(volume.shape, bool)
    mask[4] = mask[:, 6] = True  # so that its planes are taken along the last axis
    filled = baselines(volume, mask=mask, spatial_axes=(0, 1, 2))["biharmonic"]
    assert rmse(filled[mask], volume[mask]) < volume.std() / 2
