import json

import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QFileDialog, QOpenGLWidget, QTabBar

from napari_kreg import files
from napari_kreg.cli import main
from napari_kreg.image import record
from napari_kreg.image.model import calibrated
from napari_kreg.plugin.layers.acquisition import history_of, record_in
from napari_kreg.plugin.layers.wording import percent
from napari_kreg.recipe import Recipe


def damaged(scene, seed=0):
    rng = np.random.default_rng(seed)
    image = rng.poisson(scene) + rng.normal(0, 40, scene.shape[1])
    image[9, 12 + seed] += 5000
    return image.clip(0).astype(np.uint16)


def save(path, pixels, pixel=0.1, **optics):
    axes = tuple(calibrated(name, pixel, "µm") for name in "YX")
    files.write_image(files.ImageFile(pixels, axes, optics=files.Optics(**optics)), path)
    return path


def ticked(panel):
    return [task for task, tick in panel.steps.items() if tick.value]


def tasks(made):
    return [record.task_of(step) for step in record.steps_of(made)]


@pytest.fixture
def restore(open_panel, qtbot):
    def restore():
        panel = open_panel("Restore")
        for form in panel._forms.values():
            form.quality.value = "fast"
        qtbot.waitUntil(lambda: not panel.busy, timeout=600_000)
        return panel

    return restore


def test_from_a_raw_file_to_a_finished_folder(
    viewer, restore, press, run, qtbot, scene, tmp_path, monkeypatch
):
    (tmp_path / "raw").mkdir()
    paths = [save(tmp_path / "raw" / f"{n}.ome.tif", damaged(scene, n)) for n in range(2)]
    (tmp_path / "raw" / "broken.tif").write_bytes(b"II*")
    viewer.open(paths[0], plugin="napari-kreg")
    panel = restore()
    assert ticked(panel) == ["find-defects", "inpaint", "destripe", "denoise"]
    assert all(word in panel.findings.value for word in ("noise", "defects", "stripes"))
    panel.preview.value = True
    qtbot.waitUntil(lambda: len(viewer.layers) == 2, timeout=600_000)
    assert viewer.layers[-1].data.max() < 1500
    result = run(panel)
    assert np.std(result.data - scene) < 20 and tasks(record_in(history_of(result))) == ticked(
        panel
    )
    filled = record.filled_of(record_in(history_of(result)))
    assert f"pixels ({percent(filled.mean())})" in panel.status.value

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "r.html"), ""))
    press(panel, panel.report)
    assert "data:image/png" in (tmp_path / "r.html").read_text("utf-8"), panel.status.value

    panel.apply_to_folder.native.click()
    window = panel._recipes.window

    def outcomes(cancel=False):
        window.start.native.click()
        if cancel:
            window.cancel.native.click()
        qtbot.waitUntil(lambda: not window.busy, timeout=600_000)
        return [window.table.item(row, 1).text() for row in range(window.table.rowCount())]

    assert outcomes() == ["written", "written", "failed"]
    assert np.array_equal(tifffile.imread(tmp_path / "raw restored" / paths[0].name), result.data)
    assert (tmp_path / "raw restored" / "report.html").exists()
    outcomes(cancel=True)
    assert "Cancelled" in window.status.value
    assert outcomes() == ["already done", "already done", "failed"]
    window.target.value = tmp_path / "raw"
    assert outcomes() == [] and "over or into an input" in window.status.value


def test_run_waits_for_the_suggestions_and_a_clean_image_gets_none(
    viewer, open_panel, press, scene
):
    viewer.add_image(scene)
    panel = open_panel("Restore")
    assert press(panel) == [] and "No step is ticked" in panel.status.value
    viewer.add_image(np.random.default_rng(0).poisson(scene), name="noisy")
    assert panel.status.value == ""  # it spoke of the other image
    assert [layer.name for layer in press(panel)] == ["noisy denoised"]


def test_recipes_leave_pixel_size_and_optics_to_each_file(
    viewer, restore, open_panel, scene, tmp_path
):
    pixels = np.random.default_rng(0).poisson(scene).astype(np.uint16)
    lens = {"emission_nm": (520,), "modality": "WideField"}
    viewer.open(save(tmp_path / "a.ome.tif", pixels, na=1.3, **lens), plugin="napari-kreg")
    other = save(tmp_path / "b.ome.tif", pixels, 0.065, na=1.1, **lens)
    for name, panel in (("all", restore()), ("one", open_panel("Deblur"))):
        panel.save_recipe(path := tmp_path / f"{name}.json")
        output = tmp_path / f"{name}.tif"
        assert main(["run", str(other), "--recipe", str(path), "-o", str(output)]) == 0
        psf = files.read_record(output)["recipe"]["psf"]
        assert (psf["na"], psf["pixel_size_um"]) == (1.1, [0.065, 0.065])
    step = {"task": "deblur", "quality": "fast", "optics_from_file": True}
    assert json.loads((tmp_path / "all.json").read_text())["steps"] == [step]


def test_steps_survive_loading_and_saving(viewer, restore, scene, tmp_path):
    viewer.add_image(scene)
    panel = restore()
    recipe = Recipe(
        steps=[
            {"task": "flat-field", "dark": 100, "flat": str(tmp_path / "flat.tif")},
            {"task": "find-defects", "saturated": 4095, "nodata": [0, 1]},
            {"task": "inpaint", "mask_grow": 1},
            {"task": "destripe", "along": "X"},
            {"task": "deblur", "psf": 1.5, "strength": 0.5, "noise": 3.0, "rho": 2.0},
        ]
    )
    recipe.save(tmp_path / "in.json")
    panel.load_recipe(tmp_path / "in.json")
    panel.save_recipe(tmp_path / "out.json")
    assert Recipe.load(tmp_path / "out.json") == recipe
    Recipe(steps=recipe.steps[:2:-1]).save(tmp_path / "in.json")
    with pytest.raises(ValueError, match="its own order"):
        panel.load_recipe(tmp_path / "in.json")


def test_panels_take_up_a_repair_and_its_record_reaches_the_file(
    viewer, open_panel, press, run, qtbot, scene, hole, tmp_path
):
    (raw,) = viewer.open(save(tmp_path / "raw.ome.tif", damaged(scene)), plugin="napari-kreg")
    painted = viewer.add_labels(hole, name="damage", scale=raw.scale, units=raw.units)
    destripe, inpaint = open_panel("Destripe"), open_panel("Inpaint")
    press(inpaint, inpaint.find_defects)
    assert "“damage” count too" in inpaint.details.value
    repaired = run(inpaint)
    assert not painted.visible and inpaint.image.value is raw
    assert destripe.image.value is repaired
    level = run(destripe)
    denoise = open_panel("Denoise")
    assert denoise.image.value is level
    run(denoise)
    denoise._outcome.with_mask.value = True
    denoise.save_result(tmp_path / "out.ome.tif")
    qtbot.waitUntil(lambda: not denoise.busy, timeout=60_000)
    made = files.read_record(tmp_path / "out.ome.tif")
    assert tasks(made) == ["find-defects", "inpaint", "destripe", "denoise"]
    assert record.steps_of(made)[0]["source"] == "raw.ome.tif"
    mask = tifffile.imread(tmp_path / "out_mask.tif")
    assert mask[hole > 0].all() and mask[9, 12] and mask.mean() < 0.2

    denoise.quality.value = "best"
    denoise.load_recipe(tmp_path / "out.ome.tif")
    assert denoise.quality.value == "fast"
    bars = [bar for bar in denoise.native.window().findChildren(QTabBar) if bar.isVisible()]
    assert {"Destripe", "Inpaint", "Denoise"} <= {
        b.tabText(i) for b in bars for i in range(b.count())
    }


def test_an_extra_layer_is_in_sight_and_run_stays_in_place(
    viewer, open_panel, press, qtbot, scene, hole
):
    viewer.add_image(np.where(hole, 0, scene))
    viewer.add_labels(hole, name="damage")
    panel = open_panel("Inpaint")
    panel._extras["difference"].value = True
    button, canvas = panel.run.native, panel.native.window().findChild(QOpenGLWidget)

    def look():
        qtbot.wait(50)
        return canvas.grabFramebuffer(), button.mapToGlobal(button.rect().center())

    place = look()[1]
    _, difference = press(panel)
    panel.status.say("A long line. " * 20)
    picture, now = look()
    difference.visible = False
    assert look()[0] != picture and now == place


@pytest.mark.parametrize("names", [("bead", "psf"), ("bead stack", "theory")])
def test_a_bead_stack_and_its_psf_are_told_apart_and_the_peak_shows(viewer, open_panel, run, names):
    distance = np.sum((np.indices((15, 49, 49)).T - (7, 24, 24)).T ** 2, axis=0)
    stack = np.random.default_rng(0).poisson(10 + 2000 * np.exp(-distance / 9.0))
    image = viewer.add_image(stack, name=names[0])
    psf = viewer.add_image(np.exp(-distance / 8.0)[:, 16:33, 16:33], name=names[1])
    panel = open_panel("Deblur")
    assert panel.image.value is image and panel.psf.value is psf
    result = run(panel)
    assert 2 * stack.max() < result.data.max() < 1.6 * result.contrast_limits[1]


def test_a_z_stack_starts_whole_and_is_saved_for_imagej(
    viewer, open_panel, press, stack_file, tmp_path, monkeypatch
):
    path = tmp_path / "stack.ome.tif"
    files.write_image(files.read_image(stack_file).loaded(), path)
    viewer.open(path, plugin="napari-kreg")
    panel = open_panel("Denoise")
    results = press(panel)
    assert len(results) == 2 and record_in(history_of(results[0]))["recipe"]["volume"] is True
    kind = "ImageJ hyperstack, 16 bits (*.tif *.tiff)"
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *a: (a[2], kind))
    press(panel, panel.save)
    with tifffile.TiffFile(tmp_path / "stack denoised.tif") as saved:
        assert (saved.imagej_metadata["channels"], saved.imagej_metadata["slices"]) == (2, 5)
        assert np.array_equal(saved.asarray()[:, 0], np.rint(results[0].data))
        assert saved.asarray().dtype == np.uint16
