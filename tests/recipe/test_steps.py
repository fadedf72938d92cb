import json
import pickle
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import analysis, files
from napari_kreg.image import record
from napari_kreg.recipe import FindDefects, FlatField, Recipe
from napari_kreg.steps import running

FAST = {"quality": "fast"}
CHAIN = [
    {"task": "find-defects"},
    {"task": "inpaint", **FAST},
    {"task": "destripe", "along": "Y"},
    {"task": "denoise", **FAST},
]
HOT = (np.array([9, 30, 51]), np.array([12, 60, 33]))


def scene(seed=0, shape=(64, 80)):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), 4)
    return 50 + 300 * (values - values.min()) / np.ptp(values)


def exposure(seed=0, *, hot=False, stripes=0):
    rng = np.random.default_rng(seed + 10)
    image = 100 + rng.poisson(scene(seed)) + rng.normal(0, stripes, 80).round()
    image[HOT] += 3000 * hot
    return image.astype(np.uint16)


def tasks(recipe):
    return [step.task for step in recipe.steps]


def test_steps_equal_the_functions_called_on_floats():
    image = exposure(hot=True, stripes=10)
    filled = kreg.inpaint(image.astype(np.float32), analysis.find_defects(image), **FAST)
    expected = kreg.denoise(kreg.destripe(filled, along=0), **FAST).image
    result = Recipe(steps=CHAIN).run(image)
    assert np.array_equal(result.image, expected) and (filled.image % 1).any()
    assert [one["recipe"]["task"] for one in result.settings["steps"]] == [s["task"] for s in CHAIN]


def test_a_lazy_image_stays_lazy_and_no_block_is_restored_twice(monkeypatch):
    stack = np.stack([exposure(seed, stripes=10) for seed in range(2)]).astype(np.float32)
    restored, real = [], running.destripe

    def counting(*arguments, **keywords):
        result = real(*arguments, **keywords)
        count = lambda block: restored.append(block.shape) or block  # noqa: E731
        return replace(result, image=result.image.map_blocks(count, meta=result.image._meta))

    eager = Recipe(steps=CHAIN[2:]).run(stack).image
    monkeypatch.setattr(running, "destripe", counting)
    lazy = Recipe(steps=CHAIN[2:]).run(da.from_array(stack, (1, -1, -1))).image
    assert isinstance(lazy, da.Array)
    assert np.abs(lazy.compute() - eager).mean() < 0.5
    assert sum(map(np.prod, restored)) == stack.size


def test_painted_and_found_pixels_add_up_and_are_recorded(tmp_path):
    good = np.ones((64, 80), bool)
    good[20:23, 5:30] = False
    recipe = Recipe(steps=[FindDefects(), {"task": "inpaint", "mask_invert": True, **FAST}])
    result = recipe.run(exposure(hot=True), good)
    assert result.image.dtype == np.uint16 and result.image[HOT].max() < 600
    kreg.write(tmp_path / "out.tif", result)
    filled = record.filled_of(files.read_record(tmp_path / "out.tif"))
    assert filled[HOT].all() and filled[~good].all() and filled.sum() < 100


def test_steps_survive_a_file_and_their_python_call(tmp_path):
    steps = [{"task": "flat-field", "dark": 100.0}, *CHAIN[:3], {"task": "deblur", "volume": True}]
    Recipe(steps=steps).save(tmp_path / "r.json")
    steps[-1]["optics_from_file"] = True
    assert json.loads((tmp_path / "r.json").read_text()) == {
        "napari_kreg_recipe": 3,
        "steps": steps,
    }
    assert Recipe.load(tmp_path / "r.json") == Recipe(steps=steps)
    variables = {"image": exposure(), "mask": None}
    exec(Recipe(steps=steps[:1]).python_call(), variables)
    assert np.array_equal(variables["result"].image, exposure() - 100.0)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"steps": [{"task": "denoise"}, {"task": "denoise", "qualty": 1}]}, 'Step 2.*"quality"'),
        ({"steps": [{"task": "sharpen"}]}, "Step 1.*one of"),
        ({"steps": [{"task": "find-defects", "treshold": 3}]}, '"threshold"'),
        ({"steps": [{"task": "find-defects"}, CHAIN[2]]}, "only marks"),
        ({"steps": [{"task": "flat-field"}]}, "dark"),
        ({"steps": [{"task": "destripe", "along": "V"}]}, "TZYX"),
        ({"steps": [], "quality": "fast"}, "put it in a step"),
        ({"steps": {"task": "denoise"}}, "must be a list"),
    ],
)
def test_a_wrong_step_is_named(settings, words):
    with pytest.raises(ValueError, match=words):
        Recipe.from_dict({"napari_kreg_recipe": 3, **settings})


@pytest.mark.parametrize("order", ["YX", "CYX", "YXC", "TCYX"])
def test_a_flat_field_undoes_the_camera(tmp_path, order):
    rng = np.random.default_rng(0)
    sizes = {"T": 3, "C": 2, "Y": 12, "X": 14}
    truth = rng.uniform(50, 500, [sizes[n] for n in "TCYX"])
    dark, light = rng.uniform(90, 110, (12, 14)), rng.uniform(0.5, 1.5, (2, 12, 14))
    light /= light.mean(axis=(1, 2), keepdims=True)
    flat = dark + 1000 * light
    tifffile.imwrite(
        tmp_path / "dark.tif", np.stack([dark - 1, dark + 1]), metadata={"axes": "TYX"}
    )
    axes = {"axes": "CYX" if "C" in order else "YX"}
    tifffile.imwrite(tmp_path / "flat.tif", flat if "C" in order else flat[0], metadata=axes)
    document = {
        "napari_kreg_recipe": 3,
        "steps": [FlatField(dark="dark.tif", flat="flat.tif").to_dict()],
    }
    (tmp_path / "r.json").write_text(json.dumps(document))

    def arranged(values):
        named = xarray.DataArray(values, dims=list("TCYX"))
        return named.isel({n: 0 for n in "TC" if n not in order}).transpose(*order)

    result = Recipe.load(tmp_path / "r.json").run(arranged(dark + light * truth))
    assert np.allclose(result.image, arranged(truth), rtol=1e-4)


def test_a_blind_pixel_of_the_flat_field_is_filled_or_named(tmp_path):
    flat = np.full((64, 80), 1000.0)
    flat[HOT] = 0
    np.save(tmp_path / "flat.npy", flat)
    step = FlatField(flat=tmp_path / "flat.npy")
    with pytest.warns(UserWarning, match="NaN"):
        assert np.isnan(Recipe(steps=[step]).run(exposure()).image[HOT]).all()
    assert np.isfinite(Recipe(steps=[step, CHAIN[1]]).run(exposure()).image).all()
    with pytest.raises(ValueError, match="64 × 80 pixels, but the image has 32 × 80"):
        Recipe(steps=[step]).run(exposure()[:32])


@pytest.mark.parametrize("seed", range(3))
def test_only_what_is_there_is_suggested(seed):
    assert tasks(kreg.suggest(scene(seed))) == []
    assert tasks(kreg.suggest(exposure(seed))) == ["denoise"]
    assert tasks(kreg.suggest(np.pad(exposure(seed), 20))) == ["denoise"]
    assert tasks(kreg.suggest(exposure(seed, hot=True))) == ["find-defects", "inpaint", "denoise"]
    assert "destripe" in tasks(kreg.suggest(exposure(seed, stripes=15)))


def test_marked_damage_is_not_taken_for_defects_and_colours_are_kept_apart():
    mask = np.zeros((64, 80), bool)
    mask[HOT] = True
    assert tasks(kreg.suggest(exposure(hot=True), mask)) == ["inpaint", "denoise"]
    colour = np.dstack([exposure(seed) for seed in range(3)])
    assert kreg.suggest(colour).run(colour).settings["channel_axis"] == 2


@pytest.mark.parametrize(
    ("pixel", "optics", "task"),
    [
        (0.08, {}, "deblur"),
        (0.65, {}, "denoise"),
        (None, {}, "denoise"),
        (0.08, {"modality": "STED"}, "denoise"),
        (0.08, {"processed": "deconvolution"}, "denoise"),
    ],
)
def test_deblurring_is_suggested_where_the_optics_are_known_and_show(tmp_path, pixel, optics, task):
    lens = files.Optics(**{"na": 1.3, "emission_nm": (520,), "modality": "WideField"} | optics)
    axes = tuple(files.Axis(name, pixel, pixel and "µm") for name in "YX")
    files.write_image(files.ImageFile(exposure(), axes, optics=lens), tmp_path / "a.npy")
    (step,) = kreg.suggest(tmp_path / "a.npy").to_dict()["steps"]
    assert step == {"task": task} | ({"optics_from_file": True} if task == "deblur" else {})


def test_a_stored_recipe_of_version_3_loads_and_runs():
    path = Path(__file__).parents[1] / "files" / "recipe-v3.json"
    recipe = Recipe.load(path)
    assert recipe.to_dict() == json.loads(path.read_text())
    with pytest.warns(UserWarning) as said:
        result = recipe.run(exposure(hot=True, stripes=10))
    assert sum("The image does not name its" in str(one.message) for one in said) == 2
    assert np.abs(result.image - scene()).mean() < 10


def test_dropped_lines_are_filled_and_padding_is_not():
    image = exposure()
    image[30:32] = 0
    padded = np.pad(image, ((0, 12), (9, 0)))
    recipe = kreg.suggest(padded)
    assert tasks(recipe) == ["find-defects", "inpaint", "denoise"]
    result = Recipe(steps=recipe.steps[:2]).run(padded).image
    assert result[30:32, 9:].min() > 100 and not result[64:].any() and not result[:, :9].any()


def test_a_result_with_its_record_can_be_sent_to_another_process():
    result = Recipe(steps=CHAIN[:3]).run(exposure(hot=True))
    sent = pickle.loads(pickle.dumps(result))
    assert np.array_equal(sent.image, result.image)
    assert kreg.read(sent).record == kreg.read(result).record


def test_drawings_get_no_steps():
    labels = ndimage.label(scene() > 200)[0]
    outlines = labels * (ndimage.minimum_filter(labels, 3) == 0)
    dots = np.random.default_rng(0).random(labels.shape) < 0.01
    for drawing in (labels, outlines, 255 * dots, np.dstack([exposure(), labels, exposure(1)])):
        assert tasks(kreg.suggest(drawing.astype(np.uint16))) == []
    assert tasks(kreg.suggest(np.random.default_rng(0).poisson(scene() / 600))) == ["denoise"]
    holed = np.where(dots, np.nan, labels)
    assert set(np.unique(kreg.suggest(holed).run(holed).image)) == set(np.unique(labels))


@pytest.mark.parametrize("ink", [0, 1000])
def test_a_scale_bar_is_no_defect(ink):
    image = exposure()
    image[55:58, 40:72] = ink
    assert tasks(kreg.suggest(image)) == ["denoise"]


@pytest.mark.parametrize("turns", [0, 1])
def test_a_line_scan_is_not_destriped(turns):
    rng = np.random.default_rng(0)
    scan = rng.poisson(
        np.outer(np.linspace(1, 2, 96), ndimage.gaussian_filter(rng.random(96), 1)) * 200
    )
    assert tasks(kreg.suggest(np.rot90(scan, turns))) == ["denoise"]


def test_the_middle_one_of_five_channels_is_looked_at():
    image = np.stack([exposure(seed, hot=seed == 2) for seed in range(5)])
    assert "find-defects" in tasks(kreg.suggest(image, channel_axis=0))
