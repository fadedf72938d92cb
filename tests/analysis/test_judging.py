import tracemalloc

import dask.array as da
import numpy as np
import pytest
from scipy import fft, ndimage

from napari_kreg import analysis
from napari_kreg.analysis.judging import profiles
from napari_kreg.psf import Optics, gaussian

SIDE = 128


def spot(y, x, sigma=2.0, side=SIDE):
    rows, columns = np.indices((side, side))
    return np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * sigma**2))


def scene(seed=0, side=SIDE, sigma=1.5):
    rng, points = np.random.default_rng(seed), np.zeros((side, side))
    np.add.at(points, tuple(rng.integers(0, side, (2, side**2 // 250))), 900)
    return 15 + ndimage.gaussian_filter(points, sigma)


def photons(light, seed=1):
    return np.random.default_rng(seed).poisson(light).astype(np.float32)


TRUTH = scene() + 60 * spot(40, 90)
RAW = photons(TRUTH)


def test_a_fit_is_the_least_squares_line_of_each_channel():
    reference = np.stack([3 * TRUTH + 50, 0.1 * TRUTH])
    found = analysis.metrics(reference, np.stack([RAW, RAW]), fit=True, channel_axis=0)
    lines = np.array([np.polyfit(RAW.ravel() * 1.0, one.ravel(), 1) for one in reference])
    np.testing.assert_allclose([found.fit.gain, found.fit.offset], lines.T, rtol=1e-4)
    assert found.fit.shift == (0, 0)
    errors = [np.polyval(line, RAW) - one for line, one in zip(lines, reference, strict=True)]
    assert found.whole.rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-4)


@pytest.mark.parametrize("shift", [(0.3, -0.45), (-2.6, 1.0)])
def test_a_fit_finds_a_shift_and_does_not_smooth_the_noise(shift):
    moved = fft.ifft2(ndimage.fourier_shift(fft.fft2(TRUTH), shift)).real
    found = analysis.metrics(TRUTH, moved + (RAW - TRUTH), fit=True)
    np.testing.assert_allclose(found.fit.shift, shift, atol=0.08)
    unmoved = analysis.metrics(TRUTH, RAW, fit=True)
    assert found.whole.psnr == pytest.approx(unmoved.whole.psnr, abs=0.2)


@pytest.mark.parametrize("fit", [False, True])
def test_scores_do_not_depend_on_the_pieces(fit):
    image = np.where(spot(9, 70) > 0.5, np.nan, np.roll(RAW, 1, 0))
    whole, cut = (
        analysis.metrics(TRUTH, image, spot(60, 60, 20) > 0.5, fit=fit, memory=memory)
        for memory in (None, "1500kB")
    )
    for part in ("whole", "region"):
        expected = pytest.approx(vars(getattr(whole, part)), rel=2e-2 if fit else 1e-9)
        assert vars(getattr(cut, part)) == expected


@pytest.mark.parametrize("task", [analysis.metrics, analysis.residual, analysis.judge])
def test_a_large_plane_keeps_to_the_memory(task):
    raw, truth = np.tile(RAW, (6, 6)), np.tile(TRUTH, (6, 6))
    tracemalloc.start()
    task(raw, truth, memory="32MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 32e6 + 5 * raw.size  # and the residual and the marks themselves


def test_the_residual_of_the_truth_is_one_sigma_at_every_brightness():
    light = np.tile(np.geomspace(5, 2000, 192), (192, 1))
    found = analysis.residual(3 * photons(light) + 100, 3 * light + 100)
    assert [part.std() for part in np.hsplit(found, 3)] == pytest.approx([1] * 3, abs=0.1)


def test_the_residual_blurs_and_bins_as_the_microscope_does():
    psf = np.outer([1, 3, 0], [0, 1, 2, 1, 1]) / 20
    seen = ndimage.convolve(TRUTH, psf).reshape(64, 2, 64, 2).mean(axis=(1, 3))
    noise = np.random.default_rng(0).normal(0, 2, seen.shape)
    for memory in (None, "1600kB"):
        found = analysis.residual(da.from_array(seen + noise), TRUTH, psf, noise=2, memory=memory)
        np.testing.assert_allclose(found[2:-2, 2:-2], noise[2:-2, 2:-2] / 2, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "result"),
    [
        ("good", TRUTH),
        ("smoothed", ndimage.gaussian_filter(RAW, 3)),
        ("smoothed", ndimage.median_filter(RAW, 9)),
        ("noisy", ndimage.gaussian_filter(RAW, 0.5)),
        ("noisy", RAW),
        ("sharpened", 3 * RAW - 2 * ndimage.gaussian_filter(RAW, 1.5)),
        ("made up", np.roll(TRUTH, 2, 0) + 30 * spot(70, 20)),
        ("rescaled", TRUTH / 255),
        ("rescaled", 0.9 * TRUTH),
    ],
)
def test_other_tools_results_get_their_verdict(kind, result):
    verdict = analysis.judge(RAW, result).verdict
    assert kind in verdict.findings and verdict.doubtful == (kind != "good")


@pytest.mark.parametrize("sign", [1, -1])
def test_marks_tell_lost_from_made_up_on_a_dark_or_a_bright_ground(sign):
    result = TRUTH - 60 * spot(40, 90) + 25 * spot(100, 30)
    found = analysis.judge(500 + sign * RAW, 500 + sign * result)
    assert (found.marks[40, 90], found.marks[100, 30]) == (1, 2)
    assert (found.verdict.lost, found.verdict.made_up) == (1, 1)


def test_a_change_of_contrast_is_not_called_one_of_brightness():
    assert "rescaled" not in analysis.judge(RAW, ndimage.gaussian_filter(RAW, 5)).verdict.findings


def test_one_object_on_a_ground_without_photons():
    light = 300 * spot(64, 64, 7)
    assert analysis.judge(photons(light), light).verdict.kind == "good"
    disc = ndimage.gaussian_filter(1500.0 * (spot(18, 14, 5, 34) > 0.5), 1)
    assert np.isfinite(analysis.judge(photons(disc), disc).verdict.resolution[0])


def test_a_deconvolution_is_judged_with_its_psf():
    raw = photons(ndimage.gaussian_filter(TRUTH, 1.5))
    assert analysis.judge(raw, TRUTH, 1.5).verdict.kind == "good"
    assert "give its PSF" in analysis.judge(raw, TRUTH).verdict.summary()
    overdone = analysis.baselines(raw, psf=1.5, iterations=60, methods=["Richardson-Lucy"])
    verdict = analysis.judge(raw, *overdone.values(), 1.5).verdict
    assert verdict.kind == "noisy" and verdict.resolution[1] >= verdict.resolution[0]


def test_correlated_noise_is_not_taken_for_lost_detail():
    noise = np.random.default_rng(0).normal(0, 8, TRUTH.shape)
    raw = TRUTH + ndimage.convolve(noise, np.ones((2, 2)) / 4)
    verdict = analysis.judge(raw, TRUTH).verdict
    assert verdict.kind == "good" and verdict.rms == pytest.approx(1, abs=0.15)


def test_noise_that_passes_for_structure_does_not_make_a_result_good():
    raw = TRUTH + ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 12, TRUTH.shape), 1.3)
    verdict = analysis.judge(raw, raw + 0.01 * ndimage.laplace(raw)).verdict
    assert verdict.doubtful and "filtered or resampled" in verdict.summary()


def test_what_is_no_measurement_is_left_out_and_named():
    raw, mask = RAW + 100, spot(64, 64, 6) > 0.3
    raw[:, :20] = raw[mask] = 0
    found = analysis.judge(raw, TRUTH + 100 + 50 * mask, mask=mask)
    assert found.verdict.kind == "good" and not found.residual[raw == 0].any()
    assert "filled" in found.verdict.limits[0] and "padding" in found.verdict.limits[1]


def test_stripes_are_no_loss_but_a_spot_still_is():
    rng = np.random.default_rng(0)
    raw = RAW + rng.normal(0, 6, SIDE) + rng.normal(0, 6, (SIDE, 1))
    told = {"denoised": False, "destriped": True}
    assert analysis.judge(raw, RAW, **told).verdict.kind == "unchanged"
    assert analysis.judge(raw, RAW - 60 * spot(40, 90), **told).marks[40, 90] == 1


def test_one_bad_plane_decides_its_channel():
    raw = photons(np.broadcast_to(TRUTH, (3, 2, SIDE, SIDE)))
    result = np.broadcast_to(TRUTH, raw.shape).copy()
    result[2, 1] = ndimage.gaussian_filter(TRUTH, 3)
    raw[0] = np.nan
    found = analysis.judge(raw, result, channel_axis=1)
    assert found.verdict.limits[0].startswith("33% of the pixels were missing")
    assert [one.kind for one in found.channels] == ["good", "smoothed"]


def test_the_light_of_each_object():
    labels = 7 * (spot(40, 90) > 0.05)
    halved = analysis.judge(RAW, TRUTH - 30 * spot(40, 90), labels=labels).verdict
    light = halved.objects[7]
    assert light.raw - light.result == pytest.approx(
        (RAW - TRUTH + 30 * spot(40, 90))[labels > 0].sum()
    )
    assert 0.4 < light.kept < 0.7 and light.noise == pytest.approx(
        TRUTH[labels > 0].sum() ** 0.5, rel=0.2
    )
    assert analysis.judge(RAW, 0.8 * TRUTH).verdict.light.kept == pytest.approx(0.8, abs=0.05)


def test_the_resolution_is_the_optics_limit_whatever_sharpens_the_noise():
    psf = Optics(na=1.0, wavelength=0.5).sampled((0.05, 0.05))
    raw = photons(ndimage.convolve(50 * scene(sigma=0.3) - 730, psf))
    found = analysis.resolution(raw, spacing=0.05)
    assert found == pytest.approx(0.25, rel=0.2)
    sharpened = 4 * raw - 3 * ndimage.gaussian_filter(raw, 1)
    assert analysis.resolution(sharpened, spacing=0.05) > 0.95 * found
    assert analysis.resolution(sharpened, spacing=0.05, raw=raw) == pytest.approx(found)
    assert analysis.resolution(ndimage.gaussian_filter(raw, 3), spacing=0.05, raw=raw) > 1.4 * found
    with pytest.warns(UserWarning, match="cautious guess"):
        assert analysis.resolution(ndimage.gaussian_filter(raw, 1), spacing=0.05) > found


def test_noise_has_no_resolution_however_it_is_filtered():
    noise = photons(np.full((SIDE, SIDE), 30))
    (deconvolved,) = analysis.baselines(
        noise, psf=gaussian((1.5, 1.5)), iterations=20, methods=["Richardson-Lucy"]
    ).values()
    soft, stripes = ndimage.gaussian_filter(noise, 1), np.random.default_rng(0).normal(0, 5, SIDE)
    for image in (noise, soft, 3 * noise - 2 * soft, deconvolved, noise + stripes):
        assert analysis.resolution(image) == np.inf


def test_a_profile_s_width_holds_under_noise_and_for_a_flat_top():
    x = np.arange(0, 40, 0.25)
    peak, noise = np.exp(-0.5 * ((x - 18) / 3) ** 2), np.random.default_rng(0).normal(0, 0.1, 41)
    noise = np.interp(x, np.arange(41), noise)
    assert profiles.full_width(x, 5 - peak, 1) == pytest.approx(3 * 2.3548, rel=0.01)
    assert profiles.full_width(x, peak + noise, 1) == pytest.approx(3 * 2.3548, rel=0.1)
    assert profiles.full_width(x, np.clip(8.5 - abs(x - 20), 0, 1), 1) == pytest.approx(16)
    assert np.isnan(profiles.full_width(x, x, 1)) and np.isnan(profiles.full_width(x, noise, 1))


def test_the_rival_denoisers_are_well_set():
    def error(image):
        return np.sqrt(np.mean((image - TRUTH) ** 2))

    best = min(error(ndimage.gaussian_filter(RAW, width)) for width in np.arange(0.5, 2, 0.1))
    found = {name: error(x) for name, x in analysis.baselines(RAW, task="denoise").items()}
    assert list(found) == ["Gaussian", "median", "non-local means"]
    assert found["Gaussian"] < 1.03 * best and max(found.values()) < 1.4 * best


@pytest.mark.parametrize(("slope", "along"), [(0, 1), (0.2, None)])
def test_the_rival_destripers_follow_the_stripes(slope, along):
    rows, columns = np.indices(RAW.shape)
    offsets = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 20, 200), 0.7)
    stripes = np.interp(rows + slope * columns, np.arange(200), offsets)
    for image in analysis.baselines(RAW + stripes, task="destripe", along=along).values():
        assert np.std(image - RAW) < 0.5 * stripes.std()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: analysis.residual(RAW, RAW[:100]), "result has shape"),
        (lambda: analysis.judge(RAW, RAW, labels=RAW[:9]), "labels has shape"),
        (lambda: analysis.judge(RAW[0], RAW[0]), "single lines"),
        (lambda: analysis.resolution(RAW[:10]), "too small"),
        (lambda: analysis.resolution(RAW * np.nan), "missing"),
        (lambda: analysis.metrics(RAW, RAW, memory=1000), "raise memory"),
        (lambda: analysis.baselines(RAW, task="denoise", psf=1), "takes no psf"),
        (lambda: analysis.baselines(RAW[None], task="destripe", along=0), "axis of the plane"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("raw", [np.zeros((40, 40)), np.full((40, 40), np.nan), np.eye(3)])
def test_an_image_without_noise_is_never_called_good(raw):
    assert analysis.judge(raw, np.random.default_rng(0).random(raw.shape)).verdict.doubtful
