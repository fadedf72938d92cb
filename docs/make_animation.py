"""Make docs/images/repair.gif by sending mouse events to the window of `napari-kreg demo`.

python docs/make_animation.py

Each frame is a screenshot, on which only the pointer is drawn. The time that the plugin takes
to answer is left out, since it depends on the machine.

Without a display, start it with: xvfb-run -a -s "-nolisten tcp -screen 0 1280x800x24"
"""

from __future__ import annotations

import numpy as np
from make_screenshots import Studio
from PIL import Image, ImageDraw
from qtpy.QtCore import QPoint, Qt
from qtpy.QtOpenGLWidgets import QOpenGLWidget
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QDockWidget

from napari_kreg.plugin.widgets.demo import open_demo

SIZE = 900, 560
HAIR, SHADOW = (324, 332), (385, 130)  # rows and columns of the sample
ARROW = np.array([(0, 0), (0, 25), (6, 20), (10, 29), (15, 27), (11, 18), (18, 18)])
GLIDE_STEPS, STEP_MS = 14, 40


class Film:
    def __init__(self, studio: Studio) -> None:
        self.studio, self.viewer = studio, studio.viewer
        open_demo(self.viewer)
        (self.panel,) = self.viewer.window.dock_widgets.values()
        self.window = self.panel.native.window()
        for dock in self.window.findChildren(QDockWidget):
            if self.window.dockWidgetArea(dock) == Qt.DockWidgetArea.LeftDockWidgetArea:
                dock.hide()
        self.window.statusBar().hide()
        studio.wait()
        self.window.resize(*SIZE)
        studio.wait()
        self.viewer.reset_view(margin=0.01)
        studio.settle(self.panel)
        self.pointer = np.array([300.0, 470.0])
        self.screen = studio.picture()
        self.frames: list[Image.Image] = []
        self.durations: list[int] = []

    def pixel(self, row: int, column: int) -> QPoint:
        """Where a pixel of the image lies in the window."""
        canvas, camera = self.window.findChild(QOpenGLWidget), self.viewer.scene.camera
        down, across = np.subtract((row, column), camera.center[-2:]) * camera.zoom
        middle = canvas.mapTo(self.window, canvas.rect().center())
        return middle + QPoint(round(across), round(down))

    def button(self, text: str) -> QPoint:
        buttons = self.panel.native.findChildren(QAbstractButton)
        button = next(b for b in buttons if b.text().startswith(text) and b.isVisible())
        return button.mapTo(self.window, button.rect().center())

    def glide(self, place: QPoint) -> None:
        start, end = self.pointer, np.array([place.x(), place.y()])
        for angle in np.linspace(0, np.pi, GLIDE_STEPS):
            self.pointer = start + (end - start) * (1 - np.cos(angle)) / 2
            self.hold(STEP_MS)

    def click(self, place: QPoint, pause_ms: int) -> None:
        """Go there, click, and stay on the answer."""
        self.glide(place)
        for ring in (8, 13, 18):
            self.hold(2 * STEP_MS, ring)
        QTest.mouseClick(self.window.windowHandle(), Qt.MouseButton.LeftButton, pos=place)
        self.studio.settle(self.panel)
        self.studio.wait()  # the line on the mask's size comes last
        self.screen = self.studio.picture()
        self.hold(pause_ms)

    def hold(self, milliseconds: int, ring: int = 0) -> None:
        frame = self.screen.copy()
        pen = ImageDraw.Draw(frame)
        if ring:
            pen.ellipse([*(self.pointer - ring), *(self.pointer + ring)], outline="yellow", width=3)
        pen.polygon((self.pointer + ARROW).ravel().tolist(), "white", "black", width=2)
        self.frames.append(frame)
        self.durations.append(milliseconds)

    def save(self, name: str) -> None:
        """With one palette and no dithering, a frame stores only the pixels that changed."""
        some = np.vstack(self.frames[:: GLIDE_STEPS + 1])
        palette = Image.fromarray(some).quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=2)
        first, *rest = (f.quantize(palette=palette, dither=Image.Dither.NONE) for f in self.frames)
        path = self.studio.folder / name
        first.save(path, save_all=True, append_images=rest, duration=self.durations, loop=0)


def main() -> None:
    studio = Studio()
    film = Film(studio)
    film.hold(900)
    film.click(film.pixel(*HAIR), 1200)
    film.click(film.button("Select all like it"), 1200)
    film.click(film.button("Dimmed"), 300)
    film.click(film.pixel(*SHADOW), 300)
    film.glide(film.pixel(450, 215))  # off the shadow
    film.hold(800)
    film.click(film.button("Run"), 2200)
    film.save("repair.gif")
    studio.viewer.close()


if __name__ == "__main__":
    main()
