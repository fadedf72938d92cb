"""What may happen while a job runs. A gate holds the job, as a compiler would."""

import gc
import subprocess
import sys
import threading
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from napari.utils.notifications import notification_manager
from qtpy.QtCore import Qt, QThreadPool
from qtpy.QtTest import QTest

from napari_kreg import Cancelled
from napari_kreg.api import tasks
from napari_kreg.plugin.layers import restoration
from napari_kreg.plugin.widgets import jobs
from napari_kreg.plugin.widgets.jobs import warm_up
from napari_kreg.runtime import advice, progress


class Gate:
    def __init__(self):
        self.reached, self.opened, self.stopped = (threading.Event() for _ in range(3))
        self.thread = None


@pytest.fixture
def gate(monkeypatch):
    gate, real_run = Gate(), restoration.run_jobs

    def held_run(self, *arguments, **keywords):
        gate.thread = threading.current_thread()
        progress.report(0.25, "Compiling")
        gate.reached.set()
        gate.opened.wait(60)
        try:
            progress.report(0.5, "Going on")
        except Cancelled:
            gate.stopped.set()
            raise
        return real_run(self, *arguments, **keywords)

    monkeypatch.setattr(restoration, "run_jobs", held_run)
    yield gate
    gate.opened.set()


@pytest.fixture
def running(viewer, open_panel, qtbot, gate, scene, hole):
    viewer.add_image(np.where(hole, 0, scene), name="cells", scale=(2, 2))
    viewer.add_labels(hole.copy(), name="damage", scale=(2, 2))
    panel = open_panel("Inpaint")
    panel.run.native.click()
    qtbot.waitUntil(gate.reached.is_set, timeout=60_000)
    return panel


def finish(qtbot, gate):
    gate.opened.set()
    qtbot.waitUntil(lambda: QThreadPool.globalInstance().activeThreadCount() == 0, timeout=600_000)
    qtbot.wait(20)


def test_progress_shows_while_the_work_is_in_another_thread(running, gate, qtbot):
    qtbot.waitUntil(lambda: running.stage.value.startswith("Compiling"))
    assert gate.thread is not threading.main_thread()
    assert running.progress.value == 25
    assert running.cancel.enabled and not running.run.enabled


def test_the_time_left_is_shown_once_the_pace_is_known(viewer, open_panel, qtbot, monkeypatch):
    clock, halfway, go_on = SimpleNamespace(now=0.0), threading.Event(), threading.Event()
    monkeypatch.setattr(jobs, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def work():
        progress.report(0.1, "Compiling")
        progress.report(0.4, "Working")
        halfway.set()
        go_on.wait(60)

    panel = open_panel("Inpaint")
    panel.start(work, lambda _: None)
    try:
        qtbot.waitUntil(lambda: halfway.is_set() and panel.stage.value == "Working…")
        clock.now = 120.0
        qtbot.waitUntil(lambda: panel.stage.value == "Working… About 4 min left.")
    finally:
        go_on.set()


def test_opening_a_panel_warms_up_the_compiler_once(open_panel, monkeypatch):
    threads = []
    monkeypatch.setattr(tasks, "denoise", lambda *_, **__: threads.append(threading.get_ident()))
    warm_up.cache_clear()
    open_panel("Denoise")
    warm_up("denoise").join(60)
    assert len(threads) == 1 and threads != [threading.get_ident()]


def test_advice_is_worded_for_a_panel_in_jobs_and_in_slots(open_panel, qtbot):
    def refuse():
        raise ValueError(advice.of("mask"))

    panel = open_panel("Inpaint")
    panel.guarded(refuse)()
    assert panel.status.value == "choose a mask"
    panel.start(refuse, str)
    qtbot.waitUntil(lambda: not panel.busy, timeout=60_000)
    assert panel.status.value == "choose a mask"


def test_escape_cancels(running):
    QTest.keyClick(running.quality.native, Qt.Key.Key_Escape)
    assert not running.busy and running.status.value == "Cancelled."


def test_cancel_frees_the_panel_before_the_job_notices(viewer, running, gate, qtbot, run):
    running.cancel.native.click()
    assert running.run.enabled and not running.busy and running.status.value == "Cancelled."
    finish(qtbot, gate)
    assert gate.stopped.is_set() and len(viewer.layers) == 2
    run(running)


def test_the_result_is_for_the_layers_as_they_were(viewer, running, gate, qtbot, scene, hole):
    viewer.layers["damage"].paint((40, 40), 1)
    viewer.layers.clear()
    finish(qtbot, gate)
    (result,) = viewer.layers
    assert np.array_equal(result.data[hole == 0], scene[hole == 0])
    assert tuple(result.scale) == (2, 2)


def test_closing_the_panel_stops_the_job(viewer, running, gate, qtbot):
    viewer.window.remove_dock_widget(running.native)
    finish(qtbot, gate)
    assert gate.stopped.is_set() and len(viewer.layers) == 2


@pytest.mark.parametrize("name", ["Inpaint", "Deblur"])
def test_a_closed_panel_can_be_garbage_collected(viewer, open_panel, run, qtbot, scene, name):
    viewer.add_image(scene)
    panel = open_panel(name)
    run(panel)
    gc.collect()  # an older object is cleared in another order
    viewer.window.remove_dock_widget(panel.native)
    qtbot.wait(20)
    reference = weakref.ref(panel)
    del panel
    gc.collect()  # pytest-qt fails the test if a slot raises meanwhile
    assert reference() is None


CLOSE_DURING_A_JOB = """
import time, napari, numpy
from qtpy.QtCore import QCoreApplication, QTimer
from napari_kreg.runtime.progress import report

def endless():
    try:
        while True:
            report(0.5, "Working")
            time.sleep(0.01)
    finally:
        print("stopped")

viewer = napari.Viewer(show=False)
viewer.add_image(numpy.zeros((8, 8)))
_, panel = viewer.window.add_plugin_dock_widget("napari-kreg", "Inpaint")
panel.start(endless, print)
panel.preview.value = True
QTimer.singleShot(200, lambda: (viewer.close(), QCoreApplication.quit()))
napari.run()
"""


def test_closing_the_viewer_stops_the_job_and_the_process_ends(qapp):
    command = [sys.executable, "-c", CLOSE_DURING_A_JOB]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert (ended.returncode, ended.stdout) == (0, "stopped\n"), ended.stderr
    assert "Traceback" not in ended.stderr


@pytest.mark.parametrize("error", [RuntimeError("broken"), MemoryError(), KeyError("broken")])
def test_any_failure_leaves_the_panel_usable(
    viewer, open_panel, press, run, scene, monkeypatch, error
):
    def fail(*_, **__):
        raise error

    viewer.add_image(scene)
    panel = open_panel("Inpaint")
    with monkeypatch.context() as patch:
        patch.setattr(restoration, "run_jobs", fail)
        patch.setattr(type(notification_manager), "receive_error", lambda *_: None)
        assert press(panel) == []
    assert type(error).__name__ in panel.status.value
    run(panel)
