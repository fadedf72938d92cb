import json
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from scipy import ndimage

from napari_kreg import files
from napari_kreg.cli import main
from napari_kreg.image import record

STEPS = [
    {"task": "find-defects"},
    {"task": "inpaint", "quality": "fast"},
    {"task": "destripe", "along": "Y"},
    {"task": "denoise", "quality": "fast"},
]
CLEAN = 200 + 3000 * np.abs(
    ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 80)), 4)
)
STRIPED = (CLEAN / 4 + np.random.default_rng(1).normal(0, 6, 80)).clip(0, 255).astype(np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()


def save(name, seed=0, pixel=0.1, damaged=True):
    rng = np.random.default_rng(seed)
    image = rng.poisson(CLEAN) + rng.normal(0, 15 * damaged, 80)
    image[9 + seed, 12] += 3000 * damaged
    size = {"resolution": (1 / pixel,) * 2, "metadata": {"unit": "um"}} if pixel else {}
    tifffile.imwrite(name, image.astype(np.uint16), imagej=True, **size)


def write_recipe(**entries):
    Path("r.json").write_text(json.dumps({"napari_kreg_recipe": 3, **entries}))


def tasks(name):
    return [record.task_of(step) for step in record.steps_of(files.read_record(Path(name)))]


def test_a_folder_is_restored_with_its_masks_and_resumed(capsys):
    for seed in range(2):
        save(f"raw/{seed}.tif", seed)
    write_recipe(steps=STEPS)
    command = ["run", "raw", "--recipe", "r.json", "-o", "out", "--save-mask"]
    assert main(command) == 0
    assert np.std(tifffile.imread("out/1.tif") - CLEAN) < 0.55 * np.std(
        tifffile.imread("raw/1.tif")[12:] - CLEAN[12:]
    )
    assert tifffile.imread("out/masks/1_mask.tif")[10, 12] == 1
    assert tasks("out/1.tif") == [step["task"] for step in STEPS]
    assert main([*command, "--memory", "300MB"]) == 0
    assert "0 written, 2 already done" in capsys.readouterr().out


def test_a_large_file_is_streamed_through_all_steps(monkeypatch):
    save("a.tif")
    write_recipe(steps=STEPS)
    assert main(["run", "a.tif", "--recipe", "r.json", "-o", "whole.tif"]) == 0
    monkeypatch.setattr("napari_kreg.resolve.inputs._IN_MEMORY_SHARE", 0)
    assert main(["run", "a.tif", "--recipe", "r.json", "-o", "streamed.tif"]) == 0
    assert np.abs(tifffile.imread("streamed.tif") - tifffile.imread("whole.tif")).mean() < 0.5
    assert record.filled_of(files.read_record(Path("streamed.tif")))[9, 12]


def test_separate_commands_leave_one_record_which_runs_again(capsys):
    save("a.tif")
    assert main(["find-defects", "a.tif", "-o", "m.tif"]) == 0
    fast = ["--quality", "fast", "--dtype", "float32"]
    assert main(["inpaint", "a.tif", "--mask", "m.tif", "-o", "b.ome.zarr", *fast]) == 0
    assert main(["superresolve", "b.ome.zarr", "--factor", "2", "-o", "c.tif", *fast]) == 0
    assert tasks("c.tif") == ["find-defects", "inpaint", "superresolve"]
    assert record.filled_of(files.read_record(Path("c.tif")), (128, 160))[18:20, 24:26].all()
    capsys.readouterr()
    assert main(["info", "c.tif"]) == 0
    assert "2. inpaint (source a.tif, mask m.tif" in capsys.readouterr().out
    assert main(["run", "a.tif", "--recipe", "c.tif", "-o", "d.tif"]) == 0
    assert np.abs(tifffile.imread("d.tif") - tifffile.imread("c.tif")).mean() < 0.5


def test_files_that_get_different_suggestions_are_pointed_out(capsys):
    save("raw/a.tif")
    save("raw/b.tif", damaged=False)
    assert main(["run", "raw", "-o", "out", "--quality", "fast"]) == 0
    assert "different steps" in capsys.readouterr().err
    assert "inpaint" in tasks("out/a.tif") and tasks("out/b.tif") == ["denoise"]
    assert main(["run", "raw", "-o", "alike", "--quality", "fast", "--save-recipe", "r.json"]) == 0
    assert tasks("alike/b.tif") == tasks("out/a.tif")


def test_a_result_as_a_recipe_leaves_the_pixel_size_to_each_file(capsys):
    for name, pixel in (("first", 0.1), ("raw/fine", 0.065), ("raw/bare", None)):
        save(f"{name}.tif", pixel=pixel, damaged=False)
    optics = ["--na", "1.3", "--wavelength", "520", "--quality", "fast"]
    assert main(["deblur", "first.tif", "-o", "made.tif", *optics]) == 0
    assert main(["deblur", "raw", "--recipe", "made.tif", "-o", "out"]) == 0
    used = [files.read_record(Path(f"out/{name}.tif"))["recipe"] for name in ("fine", "bare")]
    assert [one["psf"]["pixel_size_um"][0] for one in used] == pytest.approx([0.065, 0.1])
    assert "bare.tif: The image does not name its pixel size" in capsys.readouterr().err


def test_a_pixel_size_that_a_recipe_fixes_is_checked_against_the_file(capsys):
    save("a.tif", pixel=0.2, damaged=False)
    psf = {"kind": "optics", "na": 1.3, "wavelength_nm": 520, "pixel_size_um": [0.1, 0.1]}
    write_recipe(task="deblur", quality="fast", psf=psf)
    assert main(["run", "a.tif", "--recipe", "r.json", "-o", "b.tif"]) == 0
    assert "at 0.1 x 0.1 µm, but the file's is 0.2 x 0.2" in capsys.readouterr().err
    assert "fixes the pixel size" in files.read_record(Path("b.tif"))["warnings"][0]


@pytest.mark.parametrize("recipe", ["r.json", "a.png"])
def test_an_axis_is_saved_by_its_name(recipe):
    iio.imwrite("grey.png", STRIPED)
    iio.imwrite("rgb.png", np.dstack([STRIPED] * 3))
    assert (
        main(["destripe", "grey.png", "--along", "Y", "--save-recipe", "r.json", "-o", "a.png"])
        == 0
    )
    assert main(["destripe", "rgb.png", "--recipe", recipe, "-o", "b.png"]) == 0
    assert json.loads(Path("r.json").read_text())["along"] == "Y"
    assert not np.array_equal(iio.imread("a.png"), STRIPED)
    np.testing.assert_array_equal(iio.imread("b.png"), np.dstack([iio.imread("a.png")] * 3))


@pytest.mark.xfail(strict=True, reason="0.60 of the error is left in this short, smooth picture")
def test_a_small_picture_loses_half_of_its_stripes():
    iio.imwrite("rgb.png", np.dstack([STRIPED] * 3))
    assert main(["destripe", "rgb.png", "--along", "Y", "-o", "b.png"]) == 0
    assert np.std(iio.imread("b.png")[..., 1] - CLEAN / 4) < 0.5 * np.std(STRIPED - CLEAN / 4)


def test_a_dark_frame_is_no_input_and_is_never_written_over():
    save("raw/a.tif", damaged=False)
    tifffile.imwrite("raw/dark.tif", np.full((64, 80), 100, np.uint16))
    write_recipe(steps=[{"task": "flat-field", "dark": "raw/dark.tif"}])
    assert main(["run", "raw", "--recipe", "r.json", "-o", "out"]) == 0
    assert [path.name for path in Path("out").iterdir()] == ["a.tif"]
    assert np.array_equal(tifffile.imread("out/a.tif"), tifffile.imread("raw/a.tif") - 100.0)
    assert (
        main(["run", "raw/a.tif", "--recipe", "r.json", "-o", "raw/dark.tif", "--overwrite"]) == 2
    )
    tifffile.imwrite("raw/dark.tif", np.full((64, 80), 90, np.float32))
    assert main(["run", "raw", "--recipe", "r.json", "-o", "out"]) == 1  # no longer done


def test_one_peak_that_16_bits_cut_off_is_named(capsys):
    image = CLEAN.astype(np.float32)
    image[5, 5] = 200_000
    tifffile.imwrite("a.tif", image)
    write_recipe(steps=[{"task": "flat-field", "dark": 100}])
    assert main(["run", "a.tif", "--recipe", "r.json", "-o", "b.tif", "--dtype", "uint16"]) == 0
    assert "clipped" in capsys.readouterr().err


def test_a_mask_is_added_to_a_done_output_and_never_replaces_a_drawn_one():
    save("raw/a.tif")
    write_recipe(steps=STEPS[:2])
    command = ["run", "raw", "--recipe", "r.json", "-o", "out"]
    assert main(command) == main([*command, "--save-mask"]) == 0
    assert tifffile.imread("out/masks/a_mask.tif")[9, 12]
    assert main([*command, "--save-mask", "--update", "--quality", "best"]) == 0
    tifffile.imwrite("out/masks/a_mask.tif", np.ones((64, 80), np.uint8))
    assert main([*command, "--save-mask", "--update"]) == 1
    assert tifffile.imread("out/masks/a_mask.tif").all()
