"""Make the pictures in docs/images by driving a real napari window.

python docs/make_screenshots.py [SCENE ...]

The scenes are restoring, inpainting, defects, deblurring, time_lapse and comparing.
`restoring` shows a real file that StarDist's package holds: pip install --no-deps stardist

Without a display, start it with: xvfb-run -a -s "-nolisten tcp -screen 0 1280x800x24"
"""

from __future__ import annotations

import importlib.metadata
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ["NAPARI_CONFIG"] = ""  # napari's default theme and layout, not the developer's

import napari
import numpy as np
from PIL import Image
from qtpy.QtCore import QEventLoop, QTimer
from qtpy.QtOpenGLWidgets import QOpenGLWidget
from qtpy.QtWidgets import QApplication, QPushButton
from skimage import data

from napari_kreg import files, psf
from napari_kreg.degrade import degrade


class Studio:
    folder = Path(__file__).parent / "images"

    def __init__(self) -> None:
        self.viewer = napari.Viewer()
        self.viewer.window.set_geometry(0, 0, 1280, 800)
        # napari sends OpenGL commands when it removes a layer, to whichever context is current.
        canvas = next(w for w in QApplication.allWidgets() if isinstance(w, QOpenGLWidget))
        self.viewer.layers.events.removing.connect(lambda _: canvas.makeCurrent())

    def wait(self, done: Callable[[], object] = lambda: True) -> None:
        while True:
            loop = QEventLoop()
            QTimer.singleShot(400, loop.quit)
            loop.exec()
            if done():
                return

    def settle(self, panel: Any) -> None:
        """Wait for the panel's job, and for its live preview."""
        live = panel._preview
        self.wait(lambda: not (panel.busy or live._job or live._timer.isActive()))

    def picture(self) -> Image.Image:
        return Image.fromarray(self.viewer.window.screenshot(flash=False)).convert("RGB")

    def close_panels(self) -> None:
        for panel in list(self.viewer.window.dock_widgets.values()):
            self.viewer.window.remove_dock_widget(panel.native)

    def open(self, name: str, sample: str | None = None) -> Any:
        """Show only the panel `name`, and only the layers of `sample` if one is given."""
        self.close_panels()
        if sample is not None:
            self.viewer.layers.clear()
            self.viewer.open_sample("napari-kreg", sample)
        _, panel = self.viewer.window.add_plugin_dock_widget("napari-kreg", name)
        self.wait()
        self.viewer.reset_view()
        return panel

    def click(self, panel: Any, *texts: str) -> None:
        """Press buttons, or unfold sections, by their text."""
        for text in texts:
            buttons = panel.native.findChildren(QPushButton)
            next(b for b in buttons if b.text() == text).click()
            self.wait(lambda: not panel.busy)

    def run(self, panel: Any) -> None:
        self.click(panel, "Run")
        panel.status.say("")  # the time that it took depends on the machine

    def save_before_and_after(self, name: str, centre: tuple[int, int], zoom: float) -> None:
        """Of three layers, the result on the right and the others on the left."""
        self.viewer.layers.move(1, 3)
        grid, camera = self.viewer.canvas.grid, self.viewer.scene.camera
        grid.shape, grid.stride, grid.enabled = (1, 2), 2, True
        self.wait()
        camera.center, camera.zoom = centre, zoom
        self.save(name)
        grid.enabled, grid.shape, grid.stride = False, (-1, -1), 1

    def save(self, name: str, panel: Any = None, height: int = 0) -> None:
        """The whole window, or the top of one panel."""
        self.wait()
        picture = self.picture()
        if panel is None:
            picture = picture.resize((1024, 640), Image.Resampling.LANCZOS)
        else:
            dock = panel.native.parent().geometry()
            picture = picture.crop((dock.left(), dock.top(), dock.right(), dock.top() + height))
        palette = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2)
        palette.save(self.folder / f"{name}.png", optimize=True)


def restoring(studio: Studio) -> None:
    nuclei = importlib.metadata.distribution("stardist").locate_file(
        "stardist/data/images/img2d.tif"
    )
    viewer = studio.viewer
    with tempfile.TemporaryDirectory() as folder:
        raw = Path(folder, "raw")
        raw.mkdir()
        for well in (1, 3):
            shutil.copy(str(nuclei), raw / f"well-0{well}.tif")
        (raw / "well-02.tif").write_bytes((raw / "well-01.tif").read_bytes()[:4000])
        viewer.layers.clear()
        viewer.open(raw / "well-01.tif", plugin="napari-kreg")[0].contrast_limits = (5, 190)
        panel = studio.open("Restore")
        studio.wait(lambda: not panel.busy)
        studio.run(panel)
        viewer.canvas.grid.shape, viewer.canvas.grid.enabled = (1, 2), True
        studio.wait()
        viewer.scene.camera.center, viewer.scene.camera.zoom = (250, 120), 3.2
        studio.save("restore-panel")
        viewer.canvas.grid.shape, viewer.canvas.grid.enabled = (-1, -1), False

        studio.click(panel, "Apply to a folder…")
        window = panel._recipes.window
        window.native.resize(720, 470)
        window.start.native.click()
        studio.wait(lambda: not window.busy)
        window.source.line_edit.value, window.target.line_edit.value = "raw", "raw restored"
        window.native.grab().save(str(studio.folder / "restore-folder.png"))


def inpainting(studio: Studio) -> None:
    viewer = studio.viewer
    panel = studio.open("Inpaint", "dusty_tissue")
    viewer.layers.remove("dust and hair")
    studio.click(panel, "New")
    mask = panel.mask.value
    for t in np.linspace(0, 0.55, 200):  # the upper half of the hair
        mask.paint((60 + 380 * t, 230 + 90 * np.sin(5 * t) + 80 * t), 1)
    studio.settle(panel)
    studio.save("inpaint-preview")

    panel = studio.open("Inpaint", "soiled_slide")
    studio.click(panel, "Wand")
    panel._wand.click(np.argwhere(viewer.layers[0].data.max(axis=-1) < 16)[150])
    studio.settle(panel)
    studio.save("inpaint-wand")

    panel = studio.open("Inpaint", "dusty_tissue")
    studio.run(panel)
    studio.save_before_and_after("inpaint-panel", (256, 300), 1.45)


def defects(studio: Studio) -> None:
    panel, viewer = studio.open("Inpaint", "faulty_camera"), studio.viewer
    studio.click(panel, "▸  Find defects", "Find defects")
    viewer.scene.camera.center, viewer.scene.camera.zoom = (160, 300), 3.5
    studio.save("find-defects")
    studio.click(panel, "▾  Find defects", "▸  Check the fill", "Check on my data")
    studio.save("inpaint-check", panel, 756)


def deblurring(studio: Studio) -> None:
    panel = studio.open("Deblur", "blurred_tissue")
    studio.run(panel)
    studio.save_before_and_after("deblur-panel", (330, 300), 2.4)
    studio.close_panels()
    studio.viewer.layers.clear()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "spheres.ome.tif"
        files.write_image(two_channel_stack(), path)
        studio.viewer.open(path, plugin="napari-kreg")
    panel = studio.open("Deblur")
    studio.run(panel)
    studio.save("deblur-optics")


def time_lapse(studio: Studio) -> None:
    panel, viewer = studio.open("Denoise", "dim_time_lapse"), studio.viewer
    panel.use_frames.value = True
    studio.run(panel)
    viewer.dims.set_current_step(0, 10)
    viewer.layers[0].visible = True
    viewer.canvas.grid.shape, viewer.canvas.grid.enabled = (1, 2), True
    studio.wait()
    viewer.reset_view()
    studio.save("time-lapse")
    viewer.canvas.grid.shape, viewer.canvas.grid.enabled = (-1, -1), False


def two_channel_stack() -> files.ImageFile:
    """Simulated shells and spots, as a widefield microscope would record them."""
    rng, shape, spacing = np.random.default_rng(0), (13, 128, 128), (0.3, 0.1, 0.1)
    points = np.moveaxis(np.indices(shape), 0, -1) * spacing
    shells = np.zeros(shape)
    for centre in rng.uniform((1.5, 2, 2), (2.1, 11, 11), (7, 3)):
        shells += 900 * (abs(np.linalg.norm(points - centre, axis=-1) - 1.3) < 0.1)
    spots, lights = 3e4 * (rng.random(shape) < 0.0008), (520.0, 610.0)
    channels = [
        degrade(
            truth + 20,
            psf=psf.Optics(na=1.2, wavelength=light / 1000).sampled(spacing, (25, 101, 101)),
            gain=1.0,
        ).image
        for truth, light in zip((shells, spots), lights, strict=True)
    ]
    axes = [files.Axis(name, size, "micrometer") for name, size in zip("ZYX", spacing, strict=True)]
    return files.ImageFile(
        np.array(channels, np.uint16),
        (files.Axis("C"), *axes),
        channel_names=("membrane", "vesicles"),
        optics=files.Optics(1.2, 1.333, emission_nm=lights, modality="WideField"),
    )


def comparing(studio: Studio) -> None:
    studio.viewer.layers.clear()
    studio.viewer.add_image(data.camera()[40:296, 140:396], name="camera")
    studio.click(studio.open("Degrade"), "Run")
    studio.click(studio.open("Inpaint"), "Run")
    panel = studio.open("Compare")
    studio.click(panel, "Add classical methods", "Score")
    panel.view.value = "grid"
    studio.save("compare-panel")


def main() -> None:
    scenes = {
        scene.__name__: scene
        for scene in (restoring, inpainting, defects, deblurring, time_lapse, comparing)
    }
    if unknown := set(sys.argv[1:]) - set(scenes):
        sys.exit(f"Unknown scene {unknown.pop()!r}: choose from {', '.join(scenes)}.")
    studio = Studio()
    for name in sys.argv[1:] or scenes:
        scenes[name](studio)
    studio.viewer.close()


if __name__ == "__main__":
    main()
