"""An xarray's names and coordinates give what the same call with numbers gives."""

import pickle

import numpy as np
import pytest
import xarray

import napari_kreg as kreg
from napari_kreg import analysis, files, psf
from napari_kreg.files import ImageFile
from napari_kreg.image import Axis
from napari_kreg.recipe import Recipe

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FAST = {"quality": "fast"}
LENS = psf.Optics(na=1.0, wavelength=0.52, modality="confocal")
STEPS = {"Z": 0.3, "Y": 0.1, "X": 0.1}


def labelled(dims):
    lengths = {"T": 2, "C": 2, "Z": 4, "Y": 16, "X": 18}
    data = np.random.default_rng(0).poisson(100, [lengths[d.upper()[0]] for d in dims])
    coords = {d: STEPS[d] * np.arange(lengths[d]) for d in dims if d in STEPS}
    return xarray.DataArray(data, coords, tuple(dims))


@pytest.mark.parametrize(
    ("task", "dims", "given", "channel", "spatial"),
    [
        ("denoise", "ZCYX", {}, 1, [0, 2, 3]),
        ("denoise", "YXZ", {}, None, [2, 0, 1]),
        ("denoise", "YXT", {}, None, [0, 1]),
        ("denoise", ("channel", "y", "x"), {}, 0, [1, 2]),
        ("denoise", "ZCYX", {"spatial_axes": "YX"}, 1, [2, 3]),
        ("denoise", "ZYX", {"channel_axis": "Z"}, 0, [1, 2]),
        ("denoise", "ZYX", {"spacing": (1, 1)}, None, [1, 2]),
        ("denoise", "CYX", {"spatial_axes": (0, "y", "X")}, None, [0, 1, 2]),
        ("deblur", "ZCYX", {"psf": (1, 1, 1)}, 1, [0, 2, 3]),
        ("deblur", "ZYX", {"psf": 1.0}, None, [1, 2]),
        ("deblur", "TYX", {"psf": LENS}, None, [1, 2]),
        ("superresolve", "YXZ", {"factor": 2}, None, [0, 1]),
        ("destripe", "YXT", {"along": "Y"}, None, [0, 1]),
    ],
)
def test_the_axes_that_are_chosen(task, dims, given, channel, spatial):
    options = given if task == "destripe" else given | FAST
    settings = getattr(kreg, task)(labelled(dims), **options).settings
    assert (settings["channel_axis"], settings["spatial_axes"]) == (channel, spatial)


def test_optics_get_the_pixel_size_and_the_record_repeats_the_run():
    image = labelled("ZYX")
    result = kreg.deblur(image, LENS, **FAST)
    plain = kreg.deblur(image.values, LENS, spacing=(0.3, 0.1, 0.1), **FAST)
    assert type(result.image) is np.ndarray
    np.testing.assert_array_equal(result.image, plain.image)
    again = Recipe.from_dict(kreg.read(result).record["recipe"]).run(image.values)
    np.testing.assert_array_equal(again.image, plain.image)
    with pytest.warns(UserWarning, match="deconvolution already"):
        kreg.deblur(kreg.destripe(result, along="Y"), 1.0, **FAST)
    with pytest.raises(ValueError, match=r"wavelength=0\.52"):
        kreg.deblur(image, psf.Optics(na=1.0, wavelength=520))


def test_a_files_own_optics_are_the_default_and_transmitted_light_is_copied(tmp_path):
    data = labelled("CYX").values.astype(np.uint16)
    axes = (Axis("C"), Axis("Y", 0.1, "micrometer"), Axis("X", 0.1, "micrometer"))
    lens = files.Optics(1.0, 1.333, False, (None, 520.0), transmitted=(True, False))
    files.write_image(ImageFile(data, axes, ("DIC", "GFP"), optics=lens), tmp_path / "a.ome.tif")
    result = kreg.deblur(tmp_path / "a.ome.tif", **FAST)
    np.testing.assert_array_equal(result.image[0], data[0])
    assert result.settings["psf"][1]["optics"]["wavelength"] == 0.52
    by_name = kreg.deblur(tmp_path / "a.ome.tif", {"GFP": 1.0, "DIC": None}, **FAST)
    assert by_name.settings["psf"] == [{"copied": True}, {"sigma": 1.0}]
    with pytest.raises(TypeError, match="names no aperture"):
        kreg.deblur(labelled("YX"))


def test_a_psf_on_other_pixels_is_resampled():
    image, fine = labelled("YX"), psf.gaussian((2.0, 3.0))
    coords = {d: 0.05 * np.arange(n) for d, n in zip("YX", fine.shape, strict=True)}
    result = kreg.deblur(image, xarray.DataArray(fine, coords, ("Y", "X")).T, **FAST)
    plain = kreg.deblur(image.values, psf.resample(fine, (0.05, 0.05), (0.1, 0.1)), **FAST)
    np.testing.assert_allclose(result.image, plain.image, rtol=1e-6)


def test_a_mask_and_a_guide_line_up_by_name():
    image, hole = labelled("TCYX"), np.eye(16, 18, 3)
    mask = xarray.DataArray(hole, dims=("Y", "X")).T
    result = kreg.inpaint(image, mask, guide=image.isel(C=0).T, time_axis="T", **FAST)
    plain = kreg.inpaint(
        image.values, hole, guide=image.values[:, 0], time_axis=0, channel_axis=1, **FAST
    )
    np.testing.assert_array_equal(result.image, plain.image)


def test_opacity_is_copied(tmp_path):
    data = np.random.default_rng(0).integers(0, 255, (16, 16, 4), np.uint8)
    files.write_image(ImageFile(data, tuple(map(Axis, "YXS")), alpha=True), tmp_path / "a.png")
    result = kreg.denoise(kreg.read(tmp_path / "a.png"), **FAST)
    np.testing.assert_array_equal(result.image[..., 3], data[..., 3])


def test_a_bare_array_has_only_z_y_and_x():
    picture = labelled("YXC").values
    assert kreg.destripe(picture, along="Y", channel_axis=-1).settings["along"] == 0
    with pytest.raises(TypeError, match="no names"):
        kreg.denoise(picture, channel_axis="C")


def test_what_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="only 2 can be lengths"):
        kreg.deblur(labelled("TYX"), (1, 1, 1))
    with pytest.raises(ValueError, match="axes are ZYX"):
        kreg.denoise(labelled("ZYX"), time_axis="T")


def test_defects_are_found_across_named_channels():
    image = labelled("YCX")
    image[5, 1, 7] = 5000
    assert np.argwhere(analysis.find_defects(image)).tolist() == [[5, 7]]


def test_the_resolution_of_a_calibrated_image_is_in_micrometres():
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(0)
    planes = rng.poisson(gaussian_filter(1e5 * (rng.random((2, 96, 96)) < 0.01), (0, 2, 2)) + 10)
    image = xarray.DataArray(planes, {d: 0.1 * np.arange(96) for d in "YX"}, tuple("CYX"))
    in_pixels = analysis.resolution(planes, channel_axis=0)
    assert 2 < in_pixels < 20
    assert analysis.resolution(image) == pytest.approx(0.1 * in_pixels)


def test_a_psf_is_estimated_from_one_channel_and_one_frame():
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(0)
    plane = rng.poisson(gaussian_filter(1e5 * (rng.random((64, 64)) < 0.01), 2.0) + 10)
    image = xarray.DataArray(np.broadcast_to(plane, (3, 2, 64, 64)), dims=tuple("TCYX"))
    np.testing.assert_array_equal(psf.estimate(image.isel(C=0)), psf.estimate(plane))
    with pytest.raises(ValueError, match=r"isel\(C=0\)"):
        psf.estimate(image)


def test_the_functions_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(kreg.denoise)) is kreg.denoise
