"""What an installation must do. CI also runs these against the wheel, outside the checkout."""

import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from npe2 import PluginManifest
from PIL import Image
from skimage import data

import napari_kreg as kreg
from napari_kreg.cli import main

PANELS = [
    "Restore",
    "Inpaint",
    "Denoise",
    "Deblur",
    "Super-resolve",
    "Destripe",
    "Compare",
    "Degrade",
]


def python(*arguments, cwd):
    hidden = ("DISPLAY", "WAYLAND_DISPLAY")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def press_run(panel, qtbot):
    panel.run.native.click()
    qtbot.waitUntil(lambda: panel.run.enabled, timeout=300_000)


def test_napari_finds_the_manifest():
    widgets = PluginManifest.from_distribution("napari-kreg").contributions.widgets
    assert sorted(widget.display_name for widget in widgets) == sorted(PANELS)


def test_the_module_is_the_command(tmp_path):
    assert python("-m", "napari_kreg", "--version", cwd=tmp_path).split()[1] == kreg.__version__


def test_the_demo_picture_and_the_commands_need_no_qt(tmp_path):
    np.save(tmp_path / "in.npy", np.where(np.eye(20), np.nan, 1.0))
    script = """if True:
        import sys
        from napari_kreg.cli import main
        assert main(["inpaint", "in.npy", "-o", "out.tif"]) == 0
        no_window = [] if sys.platform == "linux" else ["--picture", "napari-kreg-demo.png"]
        assert main(["demo", *no_window]) == 0
        assert not {"qtpy", "PyQt6", "PySide6", "napari"} & set(sys.modules)
    """
    python("-c", script, cwd=tmp_path)
    with Image.open(tmp_path / "napari-kreg-demo.png") as picture:
        pixels = np.asarray(picture, float)[-512:]
    before, after, clean = pixels[:, :512], pixels[:, -512:], data.immunohistochemistry()
    assert 0 < np.mean(before != after) < 0.1
    hairs, shadow, scale_bar = np.s_[:335], np.s_[335:, :256], np.s_[440:, 256:]
    for part in (hairs, shadow, scale_bar):
        assert np.square(after - clean)[part].sum() < np.square(before - clean)[part].sum() / 3


@pytest.mark.parametrize("name", PANELS)
def test_panel_opens(viewer, qtbot, name):
    dock, _ = viewer.window.add_plugin_dock_widget("napari-kreg", name)
    qtbot.waitUntil(dock.isVisible, timeout=60_000)


def test_panel_inpaints_a_layer(viewer, qtbot):
    truth = np.add.outer(np.arange(48.0), np.arange(48.0))
    hole = np.zeros((48, 48), np.uint8)
    hole[20:24, 10:30] = 1
    viewer.add_image(truth * (1 - hole))
    viewer.add_labels(hole)
    _, panel = viewer.window.add_plugin_dock_widget("napari-kreg", "Inpaint")
    panel.quality.value = "fast"
    press_run(panel, qtbot)
    assert len(viewer.layers) == 3
    np.testing.assert_allclose(viewer.layers[1].data, truth, atol=2)


def test_panel_and_command_line_agree_on_a_saved_recipe(viewer, qtbot, tmp_path, monkeypatch):
    from qtpy.QtWidgets import QFileDialog, QPushButton

    stack = np.random.default_rng(0).integers(100, 200, (2, 40, 44), dtype=np.uint16)
    labels = np.zeros((40, 44), np.uint8)
    labels[20:24, 10:30] = 3
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "TYX"})
    tifffile.imwrite("mask.tif", labels)
    viewer.open("in.tif")
    viewer.open("mask.tif", layer_type="labels")
    _, panel = viewer.window.add_plugin_dock_widget("napari-kreg", "Inpaint")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("recipe.json", ""))
    next(b for b in panel.native.findChildren(QPushButton) if b.text() == "Save…").click()
    press_run(panel, qtbot)
    assert len(viewer.layers) == 3

    assert main(["inpaint", "in.tif", "--mask=mask.tif", "--recipe=recipe.json", "-o=out.tif"]) == 0
    shown = viewer.layers["in inpainted"]
    first = round(shown.translate[0])
    restored = tifffile.imread("out.tif")[first : first + len(shown.data)]
    np.testing.assert_array_equal(restored, shown.data)
