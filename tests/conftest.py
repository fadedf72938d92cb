"""Give every test a display, and napari users' least forgiving numba threading layer."""

import atexit
import gc
import os
import shutil
import subprocess
import sys

import pytest

from napari_kreg.plugin.layers import screen

# This layer aborts the process when two threads enter it, and is all that many users have.
os.environ["NUMBA_THREADING_LAYER"] = "workqueue"
# Keeps napari from reading or writing the developer's own settings.
os.environ["NAPARI_CONFIG"] = ""
if "PYTEST_XDIST_WORKER" in os.environ:  # each worker has one core, and idle threads would spin
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NAPARI_KREG_THREADS"):
        os.environ[name] = "1"
    os.environ["LP_NUM_THREADS"] = "0"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The viewer's tests stay together on one worker, so that only one pays for a window."""
    for item in items:
        if "qapp" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("viewer"))


def _start_xvfb():
    """Start a virtual display on a free number. Xvfb writes the number once it is ready."""
    read_end, write_end = os.pipe()
    options = ["-displayfd", str(write_end), "-screen", "0", "1400x900x24", "-nolisten", "tcp"]
    server = subprocess.Popen(
        ["Xvfb", *options, "-terminate"], pass_fds=[write_end], stderr=subprocess.DEVNULL
    )
    os.close(write_end)
    with os.fdopen(read_end) as pipe:
        number = pipe.readline().strip()
    atexit.register(server.terminate)
    if number:
        os.environ["DISPLAY"] = f":{number}"


def _has_display():
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


@pytest.fixture(scope="session")
def qapp_args():
    """pytest-qt asks for this just before it makes the application, which needs the display."""
    if not _has_display() and shutil.which("Xvfb"):
        _start_xvfb()
    if not _has_display():
        pytest.fail("The viewer tests need a display: install Xvfb (see docs/development.md).")
    return ["napari-kreg-tests"]


@pytest.fixture(scope="session")
def _shared_viewer(qapp):
    import napari
    from qtpy.QtOpenGLWidgets import QOpenGLWidget

    viewer = napari.Viewer()
    # napari sends OpenGL commands when it removes a layer, to whichever context is current.
    canvas = next(w for w in qapp.allWidgets() if isinstance(w, QOpenGLWidget))
    viewer.layers.events.removing.connect(lambda _: canvas.makeCurrent())
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(_shared_viewer, qtbot):
    """A real, visible napari viewer. Opening one takes seconds, so it is emptied and reused."""
    from qtpy.QtCore import QCoreApplication, QEvent, QThreadPool

    from napari_kreg.plugin.widgets.memory import memories

    viewer = _shared_viewer
    gc.collect()
    gc.freeze()  # napari collects garbage for each layer that it removes, which is slow
    yield viewer
    for widget in list(viewer.window.dock_widgets.values()):
        native = getattr(widget, "native", widget)
        viewer.window.remove_dock_widget(native)
        native.deleteLater()
    # Or the closed panels would follow each layer that is removed.
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    qtbot.waitUntil(lambda: QThreadPool.globalInstance().activeThreadCount() == 0, timeout=300_000)
    viewer.dims.ndisplay = 2
    viewer.dims.order = tuple(range(viewer.dims.ndim))
    screen.grid(viewer).enabled = False
    viewer.layers.clear()
    viewer.dims.axis_labels = ("-2", "-1")
    memories(viewer).clear()
