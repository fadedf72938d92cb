import html
import re

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from qtpy.QtGui import QDesktopServices

from napari_kreg import files
from napari_kreg.report.wording import unit_of


@pytest.fixture
def channels_file(tmp_path, scene):
    """Two channels without names, whose noise differs tenfold."""
    noise = np.random.default_rng(0).normal(0, [[[4]], [[40]]], (2, *scene.shape))
    (folder := tmp_path / "raw").mkdir()
    metadata = {"axes": "CYX", "Ranges": (300.0, 900.0, 50.0, 2000.0)}
    pixels = (scene + 200 + noise).astype(np.uint16)
    tifffile.imwrite(folder / "two.tif", pixels, imagej=True, metadata=metadata)
    return folder / "two.tif"


def test_a_hot_pixel_is_repaired_in_sight_and_in_one_sentence(viewer, open_panel, press, scene):
    scene[5, 5] = 60_000
    viewer.add_image(scene)
    viewer.add_labels(np.uint8(scene > 1000), name="damage")
    panel = open_panel("Inpaint")
    for box in panel._extras.values():
        box.value = True
    result, *extras = press(panel)
    assert result.contrast_limits == result.contrast_limits_range == pytest.approx([100, 900])
    assert re.fullmatch(r"Filled 1 pixel \(less than 0.1%\) in [\d.]+ s\.", panel.status.value)
    assert "contrast" in panel.details.value and not panel.details.native.isVisible()
    assert [x.visible for x in extras] == [True] * 3
    assert extras[-1].colormap.map(0.5)[0, 3] == 0  # the result shows through the difference
    extras[0].visible = False
    panel.flip.native.click()
    assert not any(x.visible for x in extras)
    panel.flip.native.click()
    assert [x.visible for x in extras] == [False, True, True]


def test_a_strength_does_not_pass_to_the_next_image_unnoticed(viewer, open_panel, scene):
    viewer.add_image(scene, name="first")
    panel = open_panel("Denoise")
    panel.strength.value = 0.5
    assert panel.kept.value == ""
    viewer.add_image(scene + 1, name="second")
    assert panel.kept.value == "Kept from “first”: strength 0.5." and panel.kept.visible
    panel.strength.value = 0.8
    assert panel.kept.value == ""
    viewer.window.remove_dock_widget(panel.native)
    viewer.add_image(scene + 2, name="third")
    assert open_panel("Denoise").strength.value == 1


def test_layers_details_batch_and_report_agree_on_channels(
    viewer, open_panel, press, qtbot, channels_file, monkeypatch
):
    layers = viewer.open(channels_file, plugin="napari-kreg")
    assert [x.name for x in layers] == ["two channel 1", "two channel 2"]
    assert [x.contrast_limits for x in layers] == [[300, 900], [50, 2000]]
    panel = open_panel("Denoise")
    press(panel)
    assert re.fullmatch(r"Denoised in [\d.]+ s\.", panel.status.value)
    assert re.search(r"channel 2: [^;]* ±[34]\d", panel.details.value)

    panel.apply_to_folder.native.click()
    window, opened = panel._recipes.window, []
    assert not window.open_report.visible
    window.start.native.click()
    qtbot.waitUntil(lambda: not window.busy, timeout=600_000)
    monkeypatch.setattr(QDesktopServices, "openUrl", lambda url: opened.append(url) or True)
    assert window.open_report.visible
    window.open_report.native.click()
    with open(opened[0].toLocalFile(), encoding="utf-8") as file:
        page = html.unescape(file.read())
    noises = dict(re.findall(r"channel (\d): ([^;\n]+)", window.table.item(0, 2).text()))
    assert [*noises] == ["1", "2"] and "Channel 2<" in page and "Channel 0" not in page
    assert all(f">{words}<" in page for words in noises.values())


def test_a_zarr_stores_display_range_is_used_unless_it_is_nonsense(viewer, tmp_path, scene):
    path = tmp_path / "a.ome.zarr"
    files.write_image(files.ImageFile(scene, (files.Axis("Y"), files.Axis("X"))), path)
    group = zarr.open_group(path)
    for start, expected in ((200, [200, 400]), ("low", [100, 900]), (500, [100, 900])):
        group.attrs["omero"] = {"channels": [{"window": {"start": start, "end": 400}}]}
        (layer,) = viewer.open(path, plugin="napari-kreg")
        assert layer.contrast_limits == pytest.approx(expected)


def test_dots_per_inch_are_no_pixel_size(viewer, open_panel, tmp_path, scene):
    Image.fromarray(np.uint8(scene / 4)).save(path := tmp_path / "slide.png", dpi=(300, 300))
    (layer,) = viewer.open(path, plugin="napari-kreg")
    assert (
        tuple(layer.scale) == (1, 1) and "Pixel" not in open_panel("Denoise")._source.summary.value
    )
    assert unit_of(files.read_image(path).axes) == "px"


@pytest.mark.parametrize("name", ["Inpaint", "Restore"])
def test_defects_that_were_found_are_looked_for_in_each_file(
    viewer, open_panel, press, scene, name
):
    scene += np.random.default_rng(0).normal(0, 5, scene.shape)
    scene[10, 12] = 5000
    viewer.add_image(scene)
    panel = open_panel(name)
    press(panel, panel.find_defects)
    for task, tick in getattr(panel, "steps", {}).items():
        tick.value = task == "inpaint"
    recipe, left_out = panel.for_folder()
    assert [step.task for step in recipe.each_step] == ["find-defects", "inpaint"] and not left_out


def test_one_lost_slice_of_seven_is_a_seventh(viewer, open_panel, qtbot, scene):
    stack = scene + np.random.default_rng(0).normal(0, 5, (7, *scene.shape))
    stack[3] = 0
    viewer.add_image(stack)
    panel = open_panel("Restore")
    qtbot.waitUntil(lambda: not panel.busy, timeout=600_000)
    assert "14.3%" in panel.findings.value
