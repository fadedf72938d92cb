"""Masks that mean more than "missing", regions, and the steps that come with them."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import analysis, files
from napari_kreg.cli import main
from napari_kreg.image import record
from napari_kreg.recipe import FindDefects, Recipe, Select
from napari_kreg.report.entries import judge_file

FAST = {"quality": "fast"}
ROWS, COLUMNS = np.indices((96, 96))
RADIUS = np.hypot(ROWS - 48, COLUMNS - 50)
DISC = RADIUS < 22


def tissue(seed=0, shape=(96, 96)):
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=shape), 1.2)
    return (150 + 15 * field / field.std() + rng.normal(0, 1, shape)).astype(np.float32)


def shadowed(image):
    return image * (1 - 0.4 * ndimage.gaussian_filter(1.0 * (RADIUS < 14), 2.5)).astype("f4")


def stars():
    peaks = {(20, 20): 2500, (20, 70): 3000, (72, 22): 2000, (75, 75): 2800, (48, 48): 16000}
    light = sum(
        p * np.exp(-((ROWS - y) ** 2 + (COLUMNS - x) ** 2) / 18) for (y, x), p in peaks.items()
    )
    return light, np.minimum(np.random.default_rng(0).poisson(100 + light), 4095).astype(np.uint16)


def rms(one, other, where=...):
    return np.sqrt(np.mean((np.asarray(one, float) - other)[where] ** 2))


def command(*words):
    assert main([*map(str, words), "-q"]) == 0


@pytest.mark.parametrize("form", [np.asarray, lambda a: da.from_array(a, 40)])
def test_a_shadow_is_lifted_and_the_type_is_kept(form):
    clean = tissue()
    raw = np.rint(shadowed(clean)).astype(np.uint8)
    lifted = np.asarray(kreg.inpaint(form(raw), DISC, masked="dimmed", **FAST).image)
    assert lifted.dtype == np.uint8 and np.array_equal(lifted[~DISC], raw[~DISC])
    assert rms(lifted, clean, DISC) < 0.6 * rms(kreg.inpaint(raw, DISC, **FAST).image, clean, DISC)


def test_the_record_and_the_report_tell_lifted_from_filled(tmp_path):
    raw = shadowed(tissue())
    raw[RADIUS < 3] = np.nan
    result = kreg.inpaint(raw, DISC, masked="dimmed", **FAST)
    saved = files.read_image(kreg.write(tmp_path / "lifted.tif", result))
    filled, lifted = record.filled_of(saved.record), record.lifted_of(saved.record, raw.shape)
    assert filled[RADIUS < 3].all() and not (filled & lifted).any()
    assert np.array_equal(filled | lifted, DISC)
    assert result.settings["lifted_pixels"] == lifted.sum() > 10 * result.settings["missing_pixels"]
    entry = judge_file(files.read_image(kreg.write(tmp_path / "raw.tif", raw)), saved, name="a")
    assert "transmission" in entry.methods and "cyan" in entry.figure.caption


def test_only_the_marked_channel_is_lifted():
    raw = np.stack([shadowed(tissue()), tissue(1)])
    mask = np.stack([DISC, DISC & False])
    lifted = kreg.inpaint(raw, mask, masked="dimmed", channel_axis=0, **FAST).image
    assert np.array_equal(lifted[1], raw[1]) and lifted[0, 48, 50] > 1.3 * raw[0, 48, 50]


@pytest.mark.parametrize("door", ["saturated", "defects", "recipe", "lazy"])
def test_saturated_pixels_are_lower_bounds(door):
    light, raw = stars()
    raw[5, 40] = 3000
    if door == "recipe":
        filled = Recipe(steps=[FindDefects(saturated=4095), {"task": "inpaint"}]).run(raw).image
    elif door == "defects":
        filled = kreg.inpaint(raw, analysis.find_defects(raw, saturated=4095), masked=door).image
    else:
        image = da.from_array(raw, 50) if door == "lazy" else raw
        filled = np.asarray(kreg.inpaint(image, raw == 4095, masked="saturated").image)
    assert filled.dtype == np.float32 and filled[raw == 4095].min() >= 4095
    assert (filled - 100)[RADIUS < 12].sum() == pytest.approx(light[RADIUS < 12].sum(), rel=0.15)
    assert (filled[5, 40] < 200) == (door in ("recipe", "defects"))


def test_a_recipe_of_version_3_still_takes_saturated_pixels_for_missing():
    steps = [{"task": "find-defects", "saturated": 4095.0}, {"task": "inpaint"}]
    old = Recipe.from_dict({"napari_kreg_recipe": 3, "steps": steps})
    assert old.to_dict() == {"napari_kreg_recipe": 3, "steps": steps}
    assert old.run(stars()[1]).image.dtype == np.uint16
    assert Recipe(steps=steps).to_dict() == {"napari_kreg_recipe": 4, "steps": steps}


def test_a_stored_recipe_of_version_4_loads_whole():
    path = Path(__file__).parents[1] / "files" / "recipe-v4.json"
    assert Recipe.load(path).to_dict() == json.loads(path.read_text())


@pytest.mark.parametrize("form", [np.asarray, lambda a: da.from_array(a, 40)])
def test_classes_are_copied_exactly(form):
    classes = np.array([7, 2**60 + 1, 2**60 + 3])[(COLUMNS // 32 + ROWS // 48) % 3]
    gaps = ROWS % 20 < 3
    filled = np.asarray(kreg.inpaint(form(classes * ~gaps), gaps, blend=False).image)
    assert filled.dtype == classes.dtype and np.mean(filled == classes) > 0.995


def test_a_map_of_classes_draws_a_hint():
    classes = np.array([11, 42, 90], np.uint8)[(COLUMNS // 32 + ROWS // 48) % 3]
    assert "blend=False" in kreg.inpaint(classes, RADIUS < 3, **FAST).settings["hint"]
    assert "hint" not in kreg.inpaint(tissue(), RADIUS < 3, **FAST).settings


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"masked": "dimmed"}, "No pixel is marked as dimmed"),
        ({"mask": DISC, "masked": "dimmed", "blend": False}, "only copied"),
        ({"mask": DISC, "region": DISC & False}, "region is empty"),
        ({"mask": DISC, "region": DISC[1:]}, "region has shape"),
    ],
)
def test_what_cannot_be_meant_is_refused(given, said):
    with pytest.raises(ValueError, match=said):
        kreg.inpaint(tissue(), **given)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("task", "given"),
    [
        ("inpaint", {"mask": ROWS % 9 == 0, **FAST}),
        ("denoise", FAST),
        ("denoise", {"time_axis": 0, **FAST}),
        ("deblur", {"psf": 1.0, **FAST}),
        ("superresolve", {"factor": 2, **FAST}),
        ("destripe", {}),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_region_gets_the_whole_result_and_the_rest_stays(task, given, lazy):
    noise = np.random.default_rng(1).normal(0, 4, (2, 96, 96)) + np.random.default_rng(2).normal(
        0, 6, 96
    ) * (task == "destripe")
    raw, region = (tissue() + noise).astype("f4"), np.stack([DISC & False, DISC])
    whole = getattr(kreg, task)(raw, **given).image
    part = getattr(kreg, task)(da.from_array(raw) if lazy else raw, region=region, **given)
    raw, region = (
        np.kron(a, np.ones([given.get("factor", 1)] * 2, a.dtype)) for a in (raw, region)
    )
    assert np.array_equal(np.asarray(part.image)[~region], raw[~region])
    assert rms(part.image, whole, region) < 0.3 * rms(raw, whole, region)


def test_only_the_tiles_of_a_region_are_solved():
    raw, region = tissue(shape=(400, 400)), np.pad(DISC, (0, 304))
    regions = [
        {i["region"] for i in kreg.denoise(raw, memory="12MB", **FAST, **given).history}
        for given in ({}, {"region": region})
    ]
    assert len(regions[1]) < len(regions[0]) / 3


def test_gaps_outside_a_region_stay_and_are_not_recorded_as_filled():
    raw = np.where((COLUMNS < 10) | (ROWS == 48), np.nan, tissue())
    result = kreg.inpaint(raw, region=COLUMNS >= 10, **FAST)
    assert np.array_equal(np.isnan(result.image), COLUMNS < 10)
    assert kreg.read(result).attrs["record"]["filled"]["pixels"] == 86


def specked(seed, places):
    image = tissue(seed)
    for row, column in places:
        image[np.hypot(ROWS - row, COLUMNS - column) < 4] = 10
    return image.astype(np.uint8)


def test_what_was_clicked_in_one_file_is_removed_from_a_folder(tmp_path):
    (tmp_path / "raw").mkdir()
    tifffile.imwrite(tmp_path / "raw/a.tif", first := specked(0, [(30, 30)]))
    tifffile.imwrite(tmp_path / "raw/b.tif", specked(1, [(60, 20), (15, 70)]))
    recipe = tmp_path / "specks.json"
    command(
        "select",
        tmp_path / "raw/a.tif",
        "--point",
        "30,30",
        "-o",
        tmp_path / "mask.tif",
        "--save-recipe",
        recipe,
    )
    assert np.array_equal(
        tifffile.imread(tmp_path / "mask.tif"), analysis.select(first, [(30, 30)])
    )
    learnt = Select(like=analysis.Selection(first, [(30, 30)]).likeness)
    assert Recipe.load(recipe).steps[0] == learnt
    command("run", tmp_path / "raw", "--recipe", recipe, "-o", tmp_path / "out")
    cleaned = tifffile.imread(tmp_path / "out/b.tif")
    assert cleaned.dtype == np.uint8 and cleaned.min() > 80


def test_a_region_and_a_meaning_reach_the_command_line(tmp_path):
    raw = shadowed(tissue())
    for name, array in {"raw": raw, "mask": DISC, "region": ROWS < 48}.items():
        np.save(tmp_path / f"{name}.npy", array)
    flags = [
        "--mask",
        tmp_path / "mask.npy",
        "--region",
        tmp_path / "region.npy",
        "--masked",
        "dimmed",
    ]
    command("inpaint", tmp_path / "raw.npy", "-o", tmp_path / "out.npy", *flags)
    expected = kreg.inpaint(raw, DISC, masked="dimmed", region=ROWS < 48).image
    assert np.array_equal(np.load(tmp_path / "out.npy"), expected)


def cells(seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(96, 96)), 4)
    return tissue(seed) * np.float32(1 - 0.6 * (field > field.std()))


def test_a_flat_field_is_estimated_alike_from_a_stack_a_batch_and_a_saved_file(tmp_path):
    response = shadowed(np.float32(1.2 - 0.4 * COLUMNS / 96))
    tiles = np.stack([100 + cells(seed) * response for seed in range(16)])
    (tmp_path / "raw").mkdir()
    for number, tile in enumerate(tiles):
        tifffile.imwrite(tmp_path / f"raw/{number:02}.tif", tile)
    recipe = Recipe(steps=[{"task": "flat-field", "flat": "estimate", "dark": 100}])
    level = recipe.run(tiles).image
    assert np.std(level[0] / cells(0)) < 0.3 * response.std()

    recipe.save(tmp_path / "flat.json")
    command(
        "run",
        tmp_path / "raw",
        "--recipe",
        tmp_path / "flat.json",
        "-o",
        tmp_path / "out",
        "--report",
        tmp_path / "report.html",
    )
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out/03.tif"), level[3], rtol=1e-4)
    command("estimate-flat", tmp_path / "raw", "--dark", 100, "-o", tmp_path / "flat.tif")
    taken = Recipe(steps=[{"task": "flat-field", "flat": tmp_path / "flat.tif", "dark": 100}])
    np.testing.assert_allclose(taken.run(tiles[3]).image, level[3], rtol=1e-4)
    with pytest.raises(ValueError, match="planes"):
        recipe.run(tiles[0])


def test_a_natural_fill_is_the_first_draw_and_is_called_synthetic(tmp_path):
    raw, hole = tissue(), RADIUS < 9
    result = Recipe(task="inpaint", grain=True, grain_seed=3, **FAST).run(raw, hole)
    assert np.array_equal(result.image, analysis.draws(raw, hole, count=1, seed=3, **FAST)[0])
    paths = [kreg.write(tmp_path / name, x) for name, x in (("a.tif", raw), ("b.tif", result))]
    entry = judge_file(*map(files.read_image, paths), name="a")
    assert result.settings["synthetic"] and "synthetic" in entry.methods
    assert any("synthetic" in warning for warning in entry.warnings)
