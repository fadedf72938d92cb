"""A request means the same through every door. The panels' turn is in `test_panel_doors`."""

import pickle

import cloudpickle
import numpy as np
import pytest
from doors import DOORS, REQUESTS, beads, by_hand, exposure, marks, named
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import analysis
from napari_kreg.cli import main
from napari_kreg.recipe import FlatField, Recipe

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FAST = {"quality": "fast"}


def rms(one, other):
    return np.sqrt(np.mean((np.asarray(one, float) - other) ** 2))


@pytest.mark.parametrize("name", REQUESTS)
def test_every_door_gives_the_same_pixels(name, tmp_path_factory):
    expected = by_hand(REQUESTS[name])
    assert rms(expected, REQUESTS[name].image.values) > 0.5
    for door in DOORS:
        pixels = door(REQUESTS[name], tmp_path_factory.mktemp(door.__name__))
        np.testing.assert_allclose(pixels, expected, atol=1e-3, err_msg=door.__name__)


@pytest.mark.parametrize("name", ["a turned mask", "a mask for each frame", "a turned guide"])
def test_lazy_arrays_line_up_alike(name):
    request = REQUESTS[name]
    lazy = {key: one.chunk() for key, one in request.others.items()}
    result = getattr(kreg, request.task)(request.image.chunk(), **lazy, **FAST)
    assert rms(result.image, by_hand(request)) < 0.5


@pytest.mark.parametrize("dims", ["ZX", "TX"])
def test_a_scan_or_a_kymograph_is_a_picture(dims):
    image = exposure("YX").rename(Y=dims[0])
    expected = kreg.denoise(image.values, spacing=None, **FAST).image
    for result in (kreg.denoise(image, **FAST), Recipe(task="denoise", **FAST).run(image)):
        np.testing.assert_array_equal(result.image, expected)
    assert kreg.suggest(image).run(image).image.shape == image.shape


def test_several_steps_are_the_functions_one_after_the_other(tmp_path):
    shade = named(np.linspace(0.5, 1.5, 40).reshape(2, 20, 1) * np.ones(20), "CYX")
    flat = kreg.write(tmp_path / "flat.ome.tif", 1000 * shade)
    even = exposure("CYX")
    image = (even * shade / shade.mean(["Y", "X"])).astype("f4")[::-1].transpose("X", "C", "Y")
    steps = Recipe(
        steps=[FlatField(flat=flat), {"task": "inpaint", **FAST}, {"task": "denoise", **FAST}]
    )
    level = Recipe(steps=steps.steps[:1]).run(image)
    np.testing.assert_allclose(level.image, even[::-1].transpose(*image.dims), rtol=1e-5)
    expected = kreg.denoise(kreg.inpaint(level, marks("YX"), **FAST), **FAST).image
    np.testing.assert_array_equal(steps.run(image, marks("YX")).image, expected)

    steps.save(tmp_path / "steps.json")
    paths = [kreg.write(tmp_path / f"{n}.npy", a) for n, a in enumerate((image, marks("YX")))]
    flags = [
        f"--mask={paths[1]}",
        f"--recipe={tmp_path / 'steps.json'}",
        f"-o{tmp_path / 'out.npy'}",
    ]
    assert main(["run", str(paths[0]), *flags]) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected)


@pytest.mark.parametrize("select", [np.s_[::-1], np.s_[2:18], np.s_[::2]])
def test_a_mask_goes_by_its_coordinates(select):
    image, mask = exposure("YX"), marks("YX")
    part = image[select]
    changed = kreg.inpaint(part, mask, **FAST).image != part.values
    np.testing.assert_array_equal(changed, mask[select] != 0)


def test_a_measurement_lines_its_mask_up_too():
    image, mask = exposure("YX"), marks("YX")
    np.testing.assert_array_equal(
        analysis.add_grain(image, mask.T), analysis.add_grain(image, mask)
    )


def test_a_disagreement_is_named():
    image, psf = exposure("CYX"), beads("CYX", 0.1)
    with pytest.raises(ValueError, match="channels of psf are GFP, RFP, but the image's are DAPI"):
        kreg.deblur(image, psf.assign_coords(C=["GFP", "RFP"]))
    with pytest.raises(ValueError, match=r"does not fit the image's CYX \(2, 20, 20\) along T"):
        kreg.inpaint(image, marks("TYX"))
    with pytest.raises(ValueError, match="coordinates of mask along Y run from 19 to 0"):
        kreg.inpaint(image, marks("YX").assign_coords(Y=np.arange(20)[::-1]))
    with pytest.warns(UserWarning, match="axis Z of mask is taken for the image's T"):
        kreg.inpaint(exposure("TYX"), marks("ZYX"), **FAST)


def stack(seed=0):
    rng = np.random.default_rng(seed)
    light = 120 + 400 * ndimage.gaussian_filter(rng.normal(size=(7, 48, 48)), 2)
    return light, named(rng.normal(light, 20).astype("f4"), "ZYX")


@pytest.mark.parametrize("way", ["result", "file", "lazy"])
def test_filled_pixels_do_not_hide_the_noise(way, tmp_path):
    whole = stack()[1]
    filled = kreg.inpaint(whole, whole.Z.isin(whole.Z[3]).broadcast_like(whole), **FAST)
    if way != "result":
        filled = kreg.read(kreg.write(tmp_path / "filled.ome.tif", filled))
    noise = kreg.denoise(filled.chunk() if way == "lazy" else filled, **FAST).settings["noise"]
    assert noise == pytest.approx(20, rel=0.1)


def test_deblurring_after_denoising_is_no_worse_than_the_raw_image():
    rng = np.random.default_rng(0)
    sharp = 100 + 300 * (ndimage.gaussian_filter(rng.normal(size=(64, 64)), 3) > 0.03)
    raw = rng.normal(ndimage.gaussian_filter(1.0 * sharp, 1.3), 15)
    steps = Recipe(steps=[{"task": "denoise", **FAST}, {"task": "deblur", "psf": 1.3, **FAST}])
    with pytest.warns(UserWarning, match="denoised already"):
        assert rms(steps.run(raw).image, sharp) < 0.9 * rms(raw, sharp)


@pytest.mark.parametrize(("dims", "lost"), [("ZYX", 0), ("ZYX", 2), ("TYX", 4), (None, 3)])
def test_the_suggested_steps_fill_a_lost_plane(dims, lost):
    light, image = stack()
    image[lost] = 0
    image = image.values if dims is None else image.rename(Z=dims[0])
    restored = kreg.suggest(image).run(image).image
    assert restored[lost].mean() == pytest.approx(light[lost].mean(), rel=0.1)


def test_lazy_steps_can_be_computed_in_another_process():
    steps = Recipe(steps=[{"task": "inpaint", **FAST}, {"task": "denoise", **FAST}])
    lazy = steps.run(exposure("TYX").chunk(T=1), marks("YX")).image
    sent = pickle.loads(cloudpickle.dumps(lazy))
    expected = lazy.compute()
    del lazy  # and with it, whatever this process kept
    np.testing.assert_array_equal(sent.compute(), expected)


def test_a_recipe_prints_as_a_sentence():
    steps = [
        {"task": "find-defects"},
        {"task": "inpaint"},
        {"task": "deblur", "volume": True, "psf": 2},
    ]
    assert str(Recipe(steps=steps)) == (
        "Find defects, then fill the missing pixels, then deblur (a Gaussian PSF, in 3D)."
    )
    assert str(Recipe(task="denoise", strength=0.8)) == "Denoise (strength 0.8)."
