"""One file in, one file out."""

import json

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import psf
from napari_kreg.cli import main
from napari_kreg.files import read_image, read_record, streams
from napari_kreg.recipe import Recipe

RNG = np.random.default_rng(0)
STACK = ndimage.gaussian_filter(RNG.random((5, 2, 32, 36)), (1, 0, 2, 2))
STACK = (STACK * 4000 + RNG.normal(0, 5, STACK.shape)).astype(np.uint16)
PLANE = STACK[0, 0]
HOLE = np.zeros((32, 36), bool)
HOLE[10:14, 8:20] = True
FAST = {"quality": "fast"}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line among some files, check its exit code, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("plane.tif", PLANE)
    Image.fromarray(HOLE).save("mask.png")
    metadata = {"axes": "ZCYX", "spacing": 0.4, "unit": "micron", "Labels": ["a", "b"] * 5}
    tifffile.imwrite("stack.tif", STACK, imagej=True, resolution=(5, 5), metadata=metadata)

    def run(line, code=0):
        words = line.split()
        fast = ["--quality", "fast"] * (words[0] in ("inpaint", "deblur", "superresolve"))
        returned = main([*words, *fast])
        printed = capsys.readouterr()
        assert returned == code, printed.err
        return printed.out + printed.err

    return run


def assert_pixels(path, expected):
    np.testing.assert_array_equal(read_image(path.absolute()).data, expected, strict=True)


def test_inpaint_gives_the_pixels_of_the_function(run, tmp_path):
    assert "48 pixels filled" in run("inpaint plane.tif --mask mask.png -o out.tif")
    assert_pixels(tmp_path / "out.tif", kreg.inpaint(PLANE, HOLE, **FAST).image)


def test_a_hyperstack_is_restored_as_a_volume_with_its_spacing(run, tmp_path):
    run("deblur stack.tif --volume --sigma 0.3 --physical -o out.tif")
    layout = {"channel_axis": 1, "spatial_axes": (0, 2, 3), "spacing": (0.4, 0.2, 0.2)}
    sigma = (0.3 / 0.4, 0.3 / 0.2, 0.3 / 0.2)
    assert_pixels(tmp_path / "out.tif", kreg.deblur(STACK, sigma, **layout, **FAST).image)


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif", "out.ome.zarr", "out.npy"])
def test_superresolve_divides_the_pixel_size(run, tmp_path, name):
    run(f"superresolve stack.tif --factor 2 -o {name}")
    image = read_image(tmp_path / name).in_order("ZCYX")
    assert image.data.shape == (5, 2, 64, 72)
    assert [image.axis(name).micrometers for name in "ZYX"] == [0.4, 0.1, 0.1]
    assert image.channel_names == ("a", "b")
    if "zarr" in name:
        assert image.axis("X").origin == pytest.approx(-0.05)


def test_superresolve_in_depth_labels_every_new_plane(run):
    run("superresolve stack.tif --factor 2,1,1 -o out.tif")
    with tifffile.TiffFile("out.tif") as tif:
        assert tif.imagej_metadata["spacing"] == 0.2
        assert tif.imagej_metadata["Labels"] == ["a", "b"] * 10


def test_a_png_keeps_its_type_and_its_alpha(run, tmp_path):
    rgba = (np.dstack([STACK[0, 0], STACK[0, 1], STACK[4, 0], STACK[4, 1]]) // 16).astype(np.uint8)
    Image.fromarray(rgba).save("in.PNG")
    run("deblur in.PNG --sigma 1 -o out.png")
    colors = kreg.deblur(rgba[..., :3], 1, channel_axis=-1, **FAST).image.round().clip(0, 255)
    assert_pixels(tmp_path / "out.png", np.dstack([colors, rgba[..., 3]]).astype(np.uint8))


def test_axes_of_one_pixel_are_kept(run, tmp_path):
    np.save("in.npy", PLANE[None, :, :, None])
    np.save("mask.npy", HOLE[None])
    run("inpaint in.npy --mask mask.npy -o out.npy")
    assert_pixels(tmp_path / "out.npy", kreg.inpaint(PLANE, HOLE, **FAST).image[None, :, :, None])


def test_a_mask_is_spread_over_the_axes_that_it_lacks(run):
    series = np.stack([STACK[:2, 0], STACK[2:4, 0]])
    mask = np.stack([HOLE, np.zeros_like(HOLE)]).astype(np.uint8)
    tifffile.imwrite("in.tif", series, imagej=True, metadata={"axes": "TZYX"})
    for axes, expected in (("ZYX", [[1, 0], [1, 0]]), ("TYX", [[1, 1], [0, 0]])):
        tifffile.imwrite("mask.tif", mask, imagej=True, metadata={"axes": axes})
        run("inpaint in.tif --mask mask.tif -o out.tif --overwrite")
        assert (tifffile.imread("out.tif") != series).any(axis=(2, 3)).tolist() == expected


@pytest.mark.parametrize("flag", ["--axes yxc", "--channel-axis -1", "--channel-axis 2"])
def test_ambiguous_axes_name_the_flag_that_settles_them(run, tmp_path, flag):
    colors = np.moveaxis(STACK[:3, 0], 0, -1)
    np.save("in.npy", colors)
    assert "--axes YXC" in run("inpaint in.npy --mask mask.png -o out.npy", code=1)
    run(f"inpaint in.npy --mask mask.png -o out.npy {flag}")
    assert_pixels(tmp_path / "out.npy", kreg.inpaint(colors, HOLE, channel_axis=-1, **FAST).image)


def test_an_unnamed_stack_is_restored_plane_by_plane_with_a_warning(run, tmp_path):
    tifffile.imwrite("in.tif", STACK[:, 0])
    assert "--axes or --volume" in run("inpaint in.tif --mask mask.png -o out.tif")
    assert_pixels(tmp_path / "out.tif", kreg.inpaint(STACK[:, 0], HOLE, **FAST).image)
    assert "warning" not in run("inpaint in.tif --mask mask.png -o out3.tif --volume")


def test_a_measured_bead_is_criticised_and_then_prepared(run, tmp_path):
    bead = np.roll(psf.gaussian([2, 2], (31, 31)) * 1e4, 3, 1) + 100
    tifffile.imwrite("bead.tif", bead, resolution=(1e5, 1e5), resolutionunit="CENTIMETER")
    tifffile.imwrite("in.tif", PLANE, imagej=True, resolution=(5, 5), metadata={"unit": "um"})
    printed = run("deblur in.tif --psf bead.tif -o raw.tif")
    assert "--psf-remove-background" in printed
    assert "--psf-center" in printed
    line = "deblur in.tif --psf bead.tif --psf-remove-background --psf-center -o out.tif"
    assert "warning" not in run(line)
    prepared = psf.resample(psf.center(psf.remove_background(bead)), (0.1, 0.1), (0.2, 0.2))
    assert_pixels(tmp_path / "out.tif", kreg.deblur(PLANE, prepared, **FAST).image)


def test_optics_take_the_pixel_size_from_the_file(run, tmp_path):
    run("deblur stack.tif --na 1.2 --wavelength 460,600 -o out.tif")
    psfs = [psf.from_optics(na=1.2, wavelength=w, spacing=(0.2, 0.2)) for w in (0.46, 0.6)]
    expected = kreg.deblur(STACK, dict(enumerate(psfs)), channel_axis=1, **FAST)
    assert_pixels(tmp_path / "out.tif", expected.image)
    assert "--spacing" in run("deblur plane.tif --na 1.2 --wavelength 460 -o b.tif", code=1)


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif", "out.zarr", "out.png", "out.npy"])
def test_an_output_carries_a_recipe_that_makes_it_again(run, tmp_path, name):
    run(f"inpaint plane.tif --mask mask.png --mask-grow 2 --grain --floor 0.1 -o {name}")
    assert read_record(tmp_path / name)["version"] == kreg.__version__
    assert "mask_grow: 2" in run(f"info {name}")
    run(f"inpaint plane.tif --mask mask.png --recipe {name} -o again.tif")
    assert_pixels(tmp_path / "again.tif", read_image(tmp_path / name).data)


def test_flags_override_the_recipe(run, tmp_path):
    Recipe(task="inpaint", rho=0.5, grain=True, expert=kreg.Expert(floor=0.1)).save("a.json")
    run(
        "inpaint plane.tif --recipe a.json --no-grain --bandwidth 0.2 --save-recipe b.json -o o.tif"
    )
    expert = kreg.Expert(floor=0.1, bandwidth=0.2)
    assert Recipe.load("b.json") == Recipe(task="inpaint", rho=0.5, expert=expert, **FAST)


@pytest.mark.parametrize(
    ("layer", "layout"),
    [
        (STACK, {"spatial_axes": (-2, -1)}),
        (STACK, {"spatial_axes": (-4, -2, -1), "channel_axis": -3, "spacing": (2, 1, 1)}),
        (STACK, {"spatial_axes": (-4, -1), "channel_axis": -3}),
        # Separate layers as channels, which the panel stacks in front.
        (STACK.swapaxes(0, 1), {"spatial_axes": (-2, -1), "channel_axis": -4}),
        (STACK.swapaxes(0, 1), {"spatial_axes": (-3, -2, -1), "channel_axis": -4}),
    ],
)
def test_a_panels_recipe_gives_the_panels_pixels(run, tmp_path, layer, layout):
    recipe = Recipe(task="deblur", psf=1.0, **layout, **FAST)
    recipe.save("recipe.json")
    run("deblur stack.tif --recipe recipe.json -o out.tif")
    expected = recipe.run(layer).image
    assert_pixels(tmp_path / "out.tif", expected if layer is STACK else expected.swapaxes(0, 1))


def test_time_is_not_taken_for_a_channel_axis_of_one(run, tmp_path):
    layer = STACK[:2, :1]
    zarr.create_array("in.zarr", data=layer, dimension_names=list("tcyx"))
    recipe = Recipe(task="inpaint", spatial_axes=(-2, -1), channel_axis=-3, **FAST)
    recipe.save("recipe.json")
    run("inpaint in.zarr --mask mask.png --recipe recipe.json -o out.npy")
    assert_pixels(tmp_path / "out.npy", recipe.run(layer, HOLE).image)


def test_micrometres_in_flags_are_not_mixed_with_a_recipes_unit(run, tmp_path):
    layout = {"spatial_axes": (-2, -1), "channel_axis": -3}
    Recipe(task="deblur", psf=1.0, spacing=(200, 200), **layout).save("recipe.json")
    run("deblur stack.tif --recipe recipe.json --sigma 0.3 --physical -o out.tif")
    used = Recipe.from_dict(read_record(tmp_path / "out.tif")["recipe"])
    np.testing.assert_allclose(used.psf_array(), psf.gaussian([0.3 / 0.2] * 2))


@pytest.mark.parametrize("names", [("in.zarr", "out.zarr"), ("in.tif", "out.tif")])
def test_a_large_image_is_streamed(run, tmp_path, monkeypatch, names):
    image, mask = np.tile(PLANE, (12, 12)), np.tile(HOLE, (12, 12))
    zarr.create_array("in.zarr", data=image, chunks=(64, 64))
    tifffile.imwrite("in.tif", image, tile=(64, 64), compression="zlib")
    np.save("mask.npy", mask)
    monkeypatch.setattr(streams, "LAZY_ABOVE_BYTES", 0)
    monkeypatch.setattr(streams, "_CHUNK_BYTES", 2**13)
    monkeypatch.setattr("napari_kreg.resolve.inputs._IN_MEMORY_SHARE", 0)
    line = f"inpaint {names[0]} --mask mask.npy --memory 24MB --progress -o {names[1]}"
    assert "Restoring tiles" in run(line)
    restored = read_image(tmp_path / names[1]).loaded().data
    np.testing.assert_array_equal(restored[~mask], image[~mask])
    expected = kreg.inpaint(image, mask, **FAST).image
    assert np.std(restored - expected.astype(float)) < 0.003 * np.ptp(image)


def test_streaming_with_alpha_grain_and_a_grown_mask(run, tmp_path, monkeypatch):
    rgba = np.moveaxis(STACK[:4, 0], 0, -1)[None]
    np.save("in.npy", rgba)
    line = "inpaint in.npy --axes TYXS --mask mask.png --mask-grow 1 --grain"
    run(f"{line} -o whole.npy")
    monkeypatch.setattr(streams, "LAZY_ABOVE_BYTES", 0)
    monkeypatch.setattr("napari_kreg.resolve.inputs._IN_MEMORY_SHARE", 0)
    run(f"{line} -o streamed.npy")
    streamed = np.load("streamed.npy")
    np.testing.assert_allclose(streamed, np.load("whole.npy"), atol=3)
    np.testing.assert_array_equal(streamed[..., 3], rgba[..., 3])


def test_found_defects_are_a_mask_for_inpaint(run):
    damaged = STACK.copy()
    damaged[:, 1, 20, 21] = 60000
    tifffile.imwrite("hot.tif", damaged, imagej=True, metadata={"axes": "ZCYX"})
    assert "hot" in run("find-defects hot.tif -o found.tif")
    assert (tifffile.imread("found.tif")[:, 20, 21] == 1).all()
    run("inpaint hot.tif --mask found.tif -o out.tif")
    assert tifffile.imread("out.tif").max() < 4000


def test_doubtful_results_are_said(run):
    assert "No pixel is missing" in run("inpaint plane.tif -o a.tif")
    assert "did not converge" in run("deblur plane.tif --sigma 2 --max-iter 1 --tol 1e-6 -o b.tif")
    assert "clipped" in run("deblur plane.tif --sigma 1 --dtype uint8 -o c.tif")


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("inpaint none.tif -o o.tif", 1, "none.tif does not exist"),
        ("inpaint cut.tif -o o.tif", 1, "cut.tif is truncated"),
        ("inpaint plane.tif --mask cut.tif -o o.tif", 1, "cut.tif is truncated"),
        ("inpaint plane.tif --mask stack.tif -o o.tif", 1, "does not fit"),
        ("inpaint plane.tif --mask none.png -o o.tif", 2, "does not exist"),
        ("inpaint plane.tif -o o.jpg", 2, ".jpg cannot be written"),
        ("inpaint stack.tif -o o.png", 1, "write a .tif"),
        ("inpaint plane.tif --volume -o o.tif", 1, "for volumes"),
        ("inpaint plane.tif --axes ZYX -o o.tif", 1, "names 3 axes"),
        ("inpaint plane.tif --memory lots -o o.tif", 2, "500MB"),
        ("inpaint plane.tif --recipe bad.json -o o.tif", 2, 'unknown key "colour"'),
        ("inpaint plane.tif --recipe plane.tif -o o.tif", 2, "carries no recipe"),
        ("inpaint plane.tif stack.tif -o o.tif", 2, "must name a folder"),
        ("deblur plane.tif -o o.tif", 2, "needs a PSF"),
        ("deblur plane.tif --sigma 1 --fwhm 2 -o o.tif", 2, "keep one"),
        ("deblur plane.tif --sigma 1 --confocal -o o.tif", 2, "goes with --na"),
        ("superresolve plane.tif --factor 1000000 -o o.tif", 1, "GB"),
    ],
)
def test_a_fault_gets_one_line_and_no_output(run, tmp_path, line, code, message):
    (tmp_path / "cut.tif").write_bytes((tmp_path / "stack.tif").read_bytes()[:9000])
    (tmp_path / "bad.json").write_text(json.dumps(Recipe(task="inpaint").to_dict() | {"colour": 1}))
    before = set(tmp_path.iterdir())
    (printed,) = run(line, code).splitlines()
    assert printed.startswith("error: ")
    assert message in printed
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize("command", ["inpaint", "deblur", "superresolve", "find-defects", "demo"])
def test_help_has_examples_and_exit_codes(run, command):
    printed = run(f"{command} --help")
    assert f"examples:\n  napari-kreg {command}" in printed
    assert "exit codes" in printed


def test_the_noise_that_was_found_and_a_psf_that_is_too_wide_are_told(run):
    rng = np.random.default_rng(0)
    spots = ndimage.gaussian_filter(1e5 * (rng.random((128, 128)) < 0.002), 0.7)
    ground = np.linspace(20, 200, 128)
    tifffile.imwrite("spots.tif", rng.poisson(ground + spots).astype(np.uint16))
    printed = run("deblur spots.tif -o found.tif --sigma 1.5")
    assert "photon noise with a gain of" in printed
    assert printed.count("the PSF is too wide") == 1
    assert "white noise" in run("deblur spots.tif -o white.tif --sigma 0.6 --noise white")
