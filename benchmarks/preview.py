"""Time the live preview from the end of a brush stroke to the drawn picture.

    python -m benchmarks.preview            (under xvfb-run where there is no display)

Each stroke is 120 px long and 10 px wide, on a 2048² image in a 1280×800 window. The clock starts
when napari reports the finished stroke, and stops when the canvas has drawn the new preview.
"""

from __future__ import annotations

import argparse
import time
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Labels
from qtpy.QtCore import QEventLoop, QTimer
from qtpy.QtOpenGLWidgets import QOpenGLWidget
from skimage import data

from benchmarks.common import sized

SIZE = sized(2048, 512)


def pause(milliseconds: int) -> None:
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def tissue_image(colour: bool) -> np.ndarray:
    tissue = data.immunohistochemistry()
    margins = ((0, SIZE - 512), (0, SIZE - 512), (0, 0))
    image = np.pad(tissue, margins, mode="symmetric")
    return image if colour else 16 * image[..., 1].astype(np.uint16)


def time_stroke(canvas: Any, preview: Image, mask: Labels, path: np.ndarray) -> tuple[float, float]:
    """Seconds until the preview layer has its new pixels, and until they are drawn."""
    loop = QEventLoop()
    times: list[float] = []

    def on_drawn() -> None:
        if times:
            loop.quit()

    def on_data(_: Any) -> None:
        times.append(time.perf_counter())

    pause(500)  # an update that is still due would pick up the stroke before its end
    with mask.block_history():  # as for the mouse: one `paint` event, at the end
        for point in path:
            mask.paint(point, 1)
        pause(300)  # a real stroke is drawn while it is made
        preview.events.data.connect(on_data)
        canvas.frameSwapped.connect(on_drawn)
        start = time.perf_counter()
    loop.exec()
    end = time.perf_counter()
    preview.events.data.disconnect(on_data)
    canvas.frameSwapped.disconnect(on_drawn)
    return times[0] - start, end - start


def measure(viewer: napari.Viewer, panel: Any, colour: bool, zoom: float | None, count: int) -> str:
    viewer.layers.clear()
    image = viewer.add_image(tissue_image(colour))
    mask = viewer.add_labels(np.zeros((SIZE, SIZE), np.uint8))
    mask.brush_size = 10
    panel.image.value, panel.mask.value = image, mask
    viewer.reset_view()
    viewer.scene.camera.zoom = zoom or viewer.scene.camera.zoom
    panel.preview.value = True
    while len(viewer.layers) < 3:
        pause(50)
    (preview,) = set(viewer.layers) - {image, mask}
    (canvas,) = panel.native.window().findChildren(QOpenGLWidget)

    rng, reach = np.random.default_rng(0), min(preview.data.shape[:2]) / 2 - 90
    times = []
    for _ in range(count + 1):
        centre, angle = SIZE / 2 + rng.uniform(-reach, reach, 2), rng.uniform(0, np.pi)
        path = centre + np.linspace(-60, 60, 40)[:, None] * [np.sin(angle), np.cos(angle)]
        times.append(time_stroke(canvas, preview, mask, path))
    panel.preview.value = False
    restored, drawn = np.transpose(times[1:])  # the first stroke loads the compiled code
    view = "whole image" if zoom is None else f"{zoom:.0%} zoom"
    figures = (np.median(restored), np.median(drawn), drawn.max())
    return f"| {'RGB' if colour else 'grey'} | {view} | " + " ".join(f"{x:.3f} |" for x in figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--strokes", type=int, default=12, help="strokes to time in each case")
    count = parser.parse_args().strokes
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1280, 800)
    _, panel = viewer.window.add_plugin_dock_widget("napari-kreg", "Inpaint")
    pause(300)
    print("| image | view | median to new pixels (s) | median to picture (s) | slowest (s) |")
    print("| --- | --- | --- | --- | --- |")
    for colour in (False, True):
        for zoom in sized((None, 1.0), (1.0 if colour else None,)):
            print(measure(viewer, panel, colour, zoom, count), flush=True)
    viewer.close()


if __name__ == "__main__":
    main()
