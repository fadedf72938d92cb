import numpy as np
import pytest
import tifffile
from scipy import ndimage

PATIENCE_MS = 600_000  # the first run may have to compile


@pytest.fixture
def scene():
    """A smooth 48 × 56 image between 100 and 900."""
    values = ndimage.gaussian_filter(np.random.default_rng(0).random((48, 56)), 3)
    return (100 + 800 * (values - values.min()) / np.ptp(values)).astype(np.float32)


@pytest.fixture
def hole(scene):
    mask = np.zeros(scene.shape, np.uint8)
    mask[20:24, 10:40] = 1
    return mask


@pytest.fixture
def stack_file(tmp_path, scene):
    """A calibrated z-stack as Fiji saves it. Only its first channel has any structure."""
    pixels = np.full((5, 2, 24, 28), 100, np.uint16)
    pixels[:, 0] = scene[:24, :28]
    metadata = {"axes": "ZCYX", "spacing": 0.3, "unit": "um"}
    path = tmp_path / "stack.tif"
    tifffile.imwrite(path, pixels, imagej=True, resolution=(10, 10), metadata=metadata)
    return path


@pytest.fixture
def open_panel(viewer, qtbot):
    """Open a panel as the Plugins menu does, at fast quality."""

    def open_panel(name):
        _, panel = viewer.window.add_plugin_dock_widget("napari-kreg", name)
        qtbot.waitUntil(panel.native.isVisible, timeout=60_000)
        if hasattr(panel, "quality"):
            panel.quality.value = "fast"
        return panel

    return open_panel


@pytest.fixture
def press(viewer, qtbot):
    """Press a button (by default Run), wait for the job, and return the layers that it added."""

    def press(panel, button=None):
        before = list(viewer.layers)
        (panel.run if button is None else button).native.click()
        qtbot.waitUntil(lambda: not panel.busy, timeout=PATIENCE_MS)
        return [layer for layer in viewer.layers if layer not in before]

    return press


@pytest.fixture
def run(press):
    """Press Run, and return the one layer that it must add."""

    def run(panel):
        added = press(panel)
        assert len(added) == 1, panel.status.value
        return added[0]

    return run


@pytest.fixture
def settled(viewer, qtbot):
    """Wait until the preview has nothing left to do, and return its layer."""

    def settled(panel):
        live = panel._preview
        qtbot.waitUntil(
            lambda: not (panel.busy or live._job or live._timer.isActive()), timeout=PATIENCE_MS
        )
        previews = [layer for layer in viewer.layers if layer.name.endswith("preview")]
        assert len(previews) == panel.preview.value, live.note.value
        return previews[0] if previews else None

    return settled
