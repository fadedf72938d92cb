"""napari's File > Save. It must return with the file written, so a dialog waits for large ones."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import napari

from napari_kreg.plugin.layers import saving
from napari_kreg.runtime import advice

_QUICK_BYTES = 2**25


@advice.door("panel")
def write_layers(path: str, layers: Sequence[tuple[Any, ...]]) -> list[str]:
    # Scripts save layers without a window, and perhaps without Qt.
    viewer = napari.current_viewer() if "qtpy.QtWidgets" in sys.modules else None
    opened = saving.opened_paths([] if viewer is None else viewer.layers)
    target = Path(path)
    image = saving.as_file(layers, target, opened)
    if viewer is not None and (image.is_lazy or image.data.nbytes > _QUICK_BYTES):
        _behind_a_dialog(lambda: saving.write(image, target), f"Saving {target.name}…")
    else:
        saving.write(image, target)
    return [str(path)]


def _behind_a_dialog(work: Callable[[], None], text: str) -> None:
    from qtpy.QtCore import Qt, QThread, QTimer
    from qtpy.QtWidgets import QApplication, QLabel, QProgressDialog

    from napari_kreg.plugin.widgets.jobs import Job, Outcome

    application: Any = QApplication.instance()
    if application is None or QThread.currentThread() != application.thread():
        work()
        return
    dialog = QProgressDialog("", "Cancel", 0, 101, QApplication.activeWindow())
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    dialog.setLabel(label)
    outcomes: list[Outcome] = []

    def finish(outcome: Outcome) -> None:
        outcomes.append(outcome)
        dialog.accept()

    job, ticker = Job(work, finish), QTimer(dialog)
    ticker.timeout.connect(lambda: dialog.setValue(round(100 * job.progress.fraction)))
    ticker.start(100)
    dialog.exec()
    ticker.stop()
    dialog.deleteLater()
    if not outcomes:
        job.cancel()
        raise OSError("Saving was cancelled.")
    if outcomes[0].error is not None:
        raise outcomes[0].error
