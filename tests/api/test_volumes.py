import tracemalloc

import numpy as np
import pytest
from references import camera, rms
from scipy import ndimage, signal

import napari_kreg as kreg
from napari_kreg.analysis import baselines

SPACING = (0.25, 0.08, 0.08)
PSF = kreg.psf.from_optics(na=1.4, wavelength=0.52, spacing=SPACING)


def stack(shape, peak=200):
    rng, volume = np.random.default_rng(0), np.zeros(shape)
    for _ in range(shape[2] // 8):
        path = rng.random(3) * shape + np.c_[-80:80] * rng.normal(size=3) * (0.03, 0.4, 0.4)
        volume += np.histogramdd(path, shape, [(0, n) for n in shape])[0]
    volume = ndimage.gaussian_filter(volume, (0.6, 1, 1))
    padded = np.pad(volume, [(n // 2, n // 2) for n in PSF.shape], "reflect")
    light = signal.fftconvolve(padded, PSF, "valid").clip(0)
    return 2 + volume * peak / light.max(), camera(2 + light * peak / light.max())


def restored(counts, **options):
    return kreg.deblur(counts, PSF, spacing=SPACING, **options)


@pytest.mark.parametrize("depth", [5, 14])
def test_each_quality_beats_the_one_below_and_richardson_lucy(depth):
    truth, counts = stack((depth, 64, 64))
    light = (counts - 100) / 2
    rivals = (
        baselines(light, psf=PSF, methods=["Richardson-Lucy"], iterations=n) for n in (15, 30)
    )
    errors = [min(rms(rival["Richardson-Lucy"], truth) for rival in rivals)]
    for quality in ("fast", "balanced", "best"):
        result = restored(counts, quality=quality)
        assert result.converged
        assert result.image.min() > 100 - 6
        errors.append(rms((result.image - 100) / 2, truth))
    assert errors[1] < errors[0]
    assert errors[2] < 1.005 * errors[1]
    assert errors[3] < 1.02 * errors[2]


@pytest.mark.parametrize("psf_depth", [11, 25])
def test_a_specimen_that_fades_with_depth_gets_no_false_sheet_of_light(psf_depth):
    psf = kreg.psf.from_optics(na=1.4, wavelength=0.52, spacing=SPACING, shape=(psf_depth, 73, 73))
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(16, 64, 64)), (1, 2, 2))
    truth = np.linspace(2000, 400, 16)[:, None, None] * np.exp(0.6 * grain / grain.std())
    padded = np.pad(truth, [(n // 2, n // 2) for n in psf.shape], "reflect")
    counts = camera(signal.fftconvolve(padded, psf, "valid"))
    result = (kreg.deblur(counts, psf, spacing=SPACING, quality="fast").image - 100) / 2
    shares = result.mean(axis=(1, 2)) / truth.mean(axis=(1, 2))
    assert np.abs(np.diff(shares)).max() < 0.22


def test_a_wide_fields_solve_converges_in_few_iterations():
    truth, counts = stack((12, 64, 64))
    result, exact = (restored(counts, quality="fast", tol=tol) for tol in (None, 1e-4))
    assert len(result.history) < 25
    assert rms(result.image, exact.image) < 0.05 * rms(exact.image, 2 * truth + 100)


def test_tiles_of_a_wide_field_keep_the_budget_and_leave_no_seam():
    truth, counts = stack((10, 64, 300))
    whole = restored(counts, quality="fast").image
    tracemalloc.start()
    tiled = restored(counts, quality="fast", memory="65MB")
    peak = tracemalloc.get_traced_memory()[1] - 2 * whole.nbytes
    tracemalloc.stop()
    assert tiled.history[-1]["region"] > 0
    assert peak < 65e6
    steps = np.sqrt(np.mean(np.diff(tiled.image - whole) ** 2, axis=(0, 1)))
    assert steps.max() < 0.5 * rms(np.diff(whole), np.diff(2 * truth))


def test_depth_may_be_any_axis_and_a_slice_may_be_missing():
    truth, counts = stack((12, 48, 48))
    usual = rms(restored(counts, quality="fast").image, 2 * truth + 100)
    turned = kreg.deblur(counts.T, PSF.T, spacing=SPACING[::-1], quality="fast").image.T
    assert rms(turned, 2 * truth + 100) < 1.15 * usual
    counts[5] = np.nan
    assert rms(restored(counts, quality="fast").image, 2 * truth + 100) < 1.4 * usual


def test_channels_do_not_leak_into_each_other_and_keep_the_budget():
    _, counts = stack((8, 48, 200))
    alone = restored(counts, quality="fast").image
    channels = np.stack([counts, camera(np.full(counts.shape, 20.0)), counts[:, ::-1]])
    tracemalloc.start()
    result = restored(channels, channel_axis=0, quality="fast", memory="50MB").image
    peak = tracemalloc.get_traced_memory()[1] - 2 * result.nbytes
    tracemalloc.stop()
    assert peak < 50e6
    assert abs(np.corrcoef(result[0].ravel(), result[1].ravel())[0, 1]) < 0.1
    assert rms(result[0], alone) < 0.05 * alone.std()
