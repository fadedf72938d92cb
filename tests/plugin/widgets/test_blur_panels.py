import numpy as np
import pytest
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import psf


@pytest.fixture
def blurred(scene):
    return ndimage.gaussian_filter(scene, 1.5)


def spread(values):
    """The standard deviation of a PSF along each axis, in its pixels."""
    grids = np.indices(values.shape)
    return [np.sqrt(np.cov(grid.ravel(), aweights=values.ravel(), ddof=0)) for grid in grids]


def test_deblur_with_a_psf_layer(viewer, open_panel, run, blurred):
    kernel = psf.gaussian([1.5, 1.0])
    viewer.add_image(blurred)
    layer = viewer.add_image(kernel, name="my_psf")
    viewer.add_labels(np.ones(blurred.shape, int), name="nuclei")
    panel = open_panel("Deblur")
    assert panel.psf.value is layer and panel.mask.value is None
    assert np.array_equal(run(panel).data, kreg.deblur(blurred, kernel, quality="fast").image)


def test_deblur_leaves_out_masked_pixels(viewer, open_panel, run, blurred, scene, hole):
    viewer.add_image(np.where(hole, 60_000, blurred))
    panel = open_panel("Deblur")
    panel.mask.value = viewer.add_labels(hole)
    assert np.abs(run(panel).data - scene).max() < 150


@pytest.mark.parametrize(
    ("text", "measure", "sigmas"),
    [
        ("2", "sigma", (2, 2)),
        ("4.71, 2.355", "fwhm", (2, 1)),
        ("1", "sigma physical", (2, 4)),
        ("2.355", "fwhm physical", (2, 4)),
    ],
)
def test_gaussian_widths(viewer, open_panel, press, scene, text, measure, sigmas):
    viewer.add_image(scene, scale=(0.5, 0.25), units="um")
    panel = open_panel("Deblur")
    panel.psf.value = "gaussian"
    panel._psf.size.value, panel._psf.measure.value = text, measure
    (shown,) = press(panel, panel.show_psf)
    assert spread(shown.data) == pytest.approx(sigmas, rel=0.01)
    assert tuple(shown.scale) == (0.5, 0.25)
    assert panel.psf.value == "gaussian"


def test_optics_take_the_pixel_size_from_the_layer(viewer, open_panel, press, scene):
    image = viewer.add_image(scene)
    panel = open_panel("Deblur")
    panel.psf.value = "optics"
    assert press(panel) == [] and "pixel size" in panel.status.value
    image.scale, image.units = (65, 65), "nm"
    (shown,) = press(panel, panel.show_psf)
    assert np.allclose(shown.data, psf.from_optics(na=1.4, wavelength=520, spacing=(65, 65)))


def test_a_raw_bead_gets_advice_and_can_be_prepared(viewer, open_panel, press, scene):
    viewer.add_image(scene)
    viewer.add_image(100 + 9000 * np.roll(psf.gaussian([1.5, 1.5], (21, 21)), 3, 0), name="bead")
    panel = open_panel("Deblur")
    form = panel._psf
    assert "background" in form.advice.value and "centre" in form.advice.value
    press(panel)
    assert "background" in panel.status.value
    form.remove_background.value = form.center.value = True
    assert form.advice.value == ""
    (shown,) = press(panel, panel.show_psf)
    assert np.allclose(shown.data, psf.gaussian([1.5, 1.5], (21, 21)), atol=1e-3)


def test_a_psf_with_another_pixel_size_is_resampled(viewer, open_panel, press, run, blurred):
    viewer.add_image(blurred, scale=(0.2, 0.2), units="um")
    viewer.add_image(psf.gaussian([6, 6]), name="PSF", scale=(50, 50), units="nm")
    panel = open_panel("Deblur")
    (shown,) = press(panel, panel.show_psf)
    assert spread(shown.data) == pytest.approx([1.5, 1.5], rel=0.03)
    run(panel)
    assert "resampled from pixels of 0.05 × 0.05 to 0.2 × 0.2" in panel.details.value


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (np.zeros((5, 5)), "all zero"),
        (np.where(np.eye(5), np.nan, 1), "NaN"),
        (np.ones((5, 5, 5)), "3 axes"),
    ],
)
def test_a_bad_psf_is_refused(viewer, open_panel, press, scene, values, words):
    viewer.add_image(scene)
    panel = open_panel("Deblur")
    panel.psf.value = viewer.add_image(values, name="PSF")
    assert press(panel) == [] and words in panel.status.value


def test_each_channel_can_have_its_own_psf(viewer, open_panel, run, blurred):
    image = np.stack([blurred, blurred[::-1]])
    viewer.add_image(image, axis_labels=("c", "y", "x"))
    panel = open_panel("Deblur")
    panel.psf.value = "gaussian"
    own = panel._channel_psfs.form(1)
    own.psf.value, own.size.value = "gaussian", "0.8"
    expected = kreg.deblur(image, {0: 1.5, 1: 0.8}, channel_axis=0, quality="fast")
    assert np.array_equal(run(panel).data, expected.image)


def test_photon_noise_and_no_negative_values(viewer, open_panel, run, blurred):
    counts = np.random.default_rng(0).poisson(np.maximum(blurred - 500, 0) / 20).astype(np.uint16)
    viewer.add_image(counts)
    panel = open_panel("Deblur")
    panel._noise.model.value, panel._noise.camera["gain"].value = "photon", "1"
    panel._noise.nonnegative.value = True
    result = run(panel)
    assert result.data.min() >= 0
    assert result.metadata["napari-kreg"]["settings"]["noise_model"]["gain"] == 1


def test_the_status_names_the_noise_and_a_psf_that_is_too_wide(viewer, open_panel, run):
    rng = np.random.default_rng(0)
    spots = ndimage.gaussian_filter(1e5 * (rng.random((128, 128)) < 0.002), 0.7)
    viewer.add_image(rng.poisson(np.linspace(20, 200, 128) + spots).astype(np.uint16))
    panel = open_panel("Deblur")
    panel.psf.value = "gaussian"
    run(panel)
    assert "photon noise with a gain of" in panel.details.value
    assert "the PSF is too wide" in panel.status.value


@pytest.mark.parametrize("noise", [None, "white", 2.0])
@pytest.mark.parametrize("nonnegative", [None, True, False])
def test_noise_and_bound_survive_a_recipe(
    viewer, open_panel, blurred, tmp_path, noise, nonnegative
):
    viewer.add_image(blurred)
    panel = open_panel("Deblur")
    recipe = panel.recipe().replace(noise=noise, nonnegative=nonnegative)
    recipe.save(tmp_path / "recipe.json")
    panel.load_recipe(tmp_path / "recipe.json")
    assert panel.recipe() == recipe


def test_a_guide_layer(viewer, open_panel, press, run, blurred, scene):
    guide = viewer.add_image(scene)
    viewer.add_image(blurred)
    panel = open_panel("Deblur")
    panel.psf.value, panel._expert.guide.value = "gaussian", guide
    expected = kreg.deblur(blurred, 1.5, guide=scene, quality="fast")
    assert np.array_equal(run(panel).data, expected.image)
    guide.data = scene[:30]
    assert press(panel) == [] and "(30, 56)" in panel.status.value


def test_the_super_resolved_layer_overlays_its_source(viewer, open_panel, press, scene):
    source = viewer.add_image(scene[:24, :20], scale=(2, 3), translate=(4, 5), rotate=30)
    panel = open_panel("Super-resolve")
    panel.factor.value = "2, 3"
    panel._extras["difference"].value = True
    result, difference = press(panel)
    assert result.data.shape == difference.data.shape == (48, 60)
    for fine, coarse in [((-0.5, -0.5), (-0.5, -0.5)), ((47.5, 59.5), (23.5, 19.5))]:
        assert result.data_to_world(fine) == pytest.approx(source.data_to_world(coarse))
    assert np.abs(result.data.reshape(24, 2, 20, 3).mean(axis=(1, 3)) - source.data).mean() < 10


@pytest.mark.parametrize("factor", ["0", "-2", "1.5", "", "2, 2, 2", "100000"])
def test_a_bad_factor_is_refused(viewer, open_panel, press, scene, factor):
    viewer.add_image(scene)
    panel = open_panel("Super-resolve")
    panel.factor.value = factor
    assert press(panel) == [] and "factor" in panel.status.value.lower()


def test_degrade_adds_what_the_other_panels_need(viewer, open_panel, press, run, scene):
    source = viewer.add_image(scene, scale=(0.3, 0.3), translate=(2, 1))
    degrade = open_panel("Degrade")
    degrade.psf.value, degrade.factor.value, degrade.noise.value = "gaussian", "2", "3"
    degrade.missing.value, degrade.percent.value = "random", "10"
    image, kernel, mask = press(degrade)
    assert image.data.shape == mask.data.shape == (24, 28)
    assert np.array_equal(image.data == 0, mask.data) and 0.05 < mask.data.mean() < 0.15

    panel = open_panel("Super-resolve")
    assert (panel.image.value, panel.psf.value, panel.mask.value) == (image, kernel, mask)
    result = run(panel)
    assert result.data_to_world((7, 9)) == pytest.approx(source.data_to_world((7, 9)))
    assert np.abs(result.data - scene).mean() < 15

    assert degrade.image.value is source
    assert np.array_equal(press(degrade)[0].data, image.data)
    degrade.seed.value = 1
    assert not np.array_equal(press(degrade)[0].data, image.data)


def test_degrade_leaves_opacity_alone(viewer, open_panel, press, scene):
    viewer.add_image(np.dstack([scene / 4] * 3 + [scene * 0 + 200]).astype(np.uint8))
    image, mask = press(open_panel("Degrade"))
    assert image.rgb and image.data.dtype == np.uint8 and (image.data[..., 3] == 200).all()
    assert np.array_equal(image.data[..., 0] == 0, mask.data)
