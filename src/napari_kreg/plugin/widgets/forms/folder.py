"""The window that applies a panel's recipe to a folder."""

from collections.abc import Callable
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit, ProgressBar, PushButton
from qtpy.QtCore import QUrl
from qtpy.QtGui import QColor, QDesktopServices
from qtpy.QtWidgets import QDialog, QVBoxLayout, QWidget

from napari_kreg.batch import planning, restoring
from napari_kreg.batch.orders import Assignment, Orders
from napari_kreg.batch.running import Fate, in_words, tally
from napari_kreg.files.formats import OUTPUT_FORMATS
from napari_kreg.options.tasks import TITLES
from napari_kreg.plugin.widgets.fields import (
    Box,
    Choice,
    TextLine,
    TextTable,
    align_labels,
    checkbox,
    column,
    row,
    timer,
    when_destroyed,
)
from napari_kreg.plugin.widgets.forms.preparing import path_in
from napari_kreg.plugin.widgets.jobs import Job, Outcome
from napari_kreg.recipe import Recipe
from napari_kreg.runtime import advice
from napari_kreg.runtime.progress import Cancelled

_FOLDER = FileDialogMode.EXISTING_DIRECTORY
_DOUBTFUL = QColor("#e39117")


class FolderWindow:
    """`read_form` gives the recipe, and a sentence on what the panel uses beyond it."""

    def __init__(self, parent: QWidget, read_form: Callable[[], tuple[Recipe, str]]) -> None:
        self._read_form = read_form
        self.steps, self.status = TextLine(label="Steps"), TextLine()
        self.source = FileEdit(mode=_FOLDER, label="From", tooltip="Its files are never changed.")
        self.target = FileEdit(
            mode=_FOLDER, label="Into", tooltip="It is made if it does not exist."
        )
        self.masks = FileEdit(
            label="Masks",
            tooltip="Optional: one file for all images, or a folder with one of each image's name.",
        )
        formats = [("As each file", ""), *((f".{name}", name) for name in OUTPUT_FORMATS)]
        self.format = Choice(choices=formats, label="Format", tooltip="Vendors' files become TIFF.")
        self.in_16_bits = checkbox("16 bits", "Rounded, and never rescaled.")
        self.save_masks = CheckBox(text="Save the filled pixels too, as masks")
        self.report = checkbox(
            "Write a report", "report.html shows and judges every result.", value=True
        )
        self.replace = checkbox(
            "Replace outputs that were made with other settings",
            "Outputs that were made with these settings are never made twice.",
        )
        self.start, self.cancel = PushButton(text="Start"), PushButton(text="Cancel", enabled=False)
        self.open_report = PushButton(text="Open the report", visible=False)
        self.progress = ProgressBar(min=0, max=1000, visible=False)
        self.table = TextTable("File", "Outcome", "Notes")

        self._form = column(
            self.steps, self.source, self.target, self.masks, self.format, self.in_16_bits,
            self.save_masks, self.report, self.replace,
        )  # fmt: skip
        buttons = row(self.start, self.cancel, self.open_report)
        self._controls = Box(self.status, self.progress, buttons)
        self.native = QDialog(parent)
        self.native.setWindowTitle("Apply to a folder")
        self.native.resize(760, 620)
        layout = QVBoxLayout(self.native)
        layout.addWidget(self._form.native)
        layout.addWidget(self.table, 1)
        layout.addWidget(self._controls.native)

        self._job: Job | None = None
        self._news = _News()
        self._report: Path | None = None
        self._jobs: list[Assignment] = []
        self._ticker = timer(self.start, self._show_news, repeats=True)
        self.start.changed.connect(self._start)
        self.cancel.changed.connect(self.stop)
        self.open_report.changed.connect(self._open_report)
        self.native.finished.connect(self.stop)
        when_destroyed(self.start, self._abandon)

    @property
    def busy(self) -> bool:
        return self._job is not None

    def open(self, recipe: Recipe, left_out: str, folder: Path | None) -> None:
        if not self.busy:
            self._show_steps(recipe, left_out)
        if folder is not None and path_in(self.source) is None:
            self.source.value = folder
            self.target.value = folder.with_name(f"{folder.name} restored")
        self.native.show()
        self.native.raise_()
        align_labels(self._form)

    def stop(self, *_: Any) -> None:
        if self._job is not None:
            self._abandon()
            self._end("Cancelled. Finished files are kept, and Start goes on from there.")

    def _show_steps(self, recipe: Recipe, left_out: str) -> None:
        names = ", ".join(TITLES[step.task] for step in recipe.each_step)
        self.steps.say(f"{names}. {left_out}".strip(), warning=bool(left_out))

    def _start(self) -> None:
        try:
            recipe, left_out = self._read_form()
            orders = self._orders(recipe)
        except (OSError, TypeError, ValueError) as error:
            self.status.say(in_words(error), warning=True)
            return
        self._show_steps(recipe, left_out)
        self.table.setRowCount(0)
        self._report, self.open_report.visible = orders.report, False
        news = self._news = _News()

        def work() -> list[Fate]:
            jobs = planning.plan(orders, news.remarks.append)
            news.count = len(jobs)
            news.queue.put(jobs)
            with advice.door("folder"):
                return restoring.Batch(recipe, orders, jobs).run(news)

        self._set_job(Job(work, self._finish))
        self._ticker.start(100)

    def _orders(self, recipe: Recipe) -> Orders:
        source, target, masks = map(path_in, (self.source, self.target, self.masks))
        if source is None or not source.is_dir():
            raise ValueError("Under “From”, choose a folder of images.")
        if target is None:
            raise ValueError("Under “Into”, choose a folder for the results.")
        return Orders(
            inputs=[str(source)],
            output=f"{target}/",
            companions={} if masks is None else {"mask": masks},
            helpers=tuple(restoring.files_of(recipe)),
            format=self.format.value or None,
            dtype="uint16" if self.in_16_bits.value else None,
            update=self.replace.value,
            save_mask=self.save_masks.value,
            report=target / "report.html" if self.report.value else None,
        )

    def _finish(self, outcome: Outcome) -> None:
        if outcome.error is not None:
            self._end(in_words(outcome.error), warning=True)
            return
        remarks = [*self._news.remarks, *outcome.warnings]
        is_doubtful = any(fate.error or fate.warnings for fate in outcome.value)
        self._end("\n".join([f"{tally(outcome.value)}.", *remarks]), warning=is_doubtful)
        self.open_report.visible = self._report is not None and self._report.exists()

    def _open_report(self) -> None:
        if not QDesktopServices.openUrl(QUrl.fromLocalFile(str(self._report))):
            self.status.say(f"No browser could be started: open {self._report}.", warning=True)

    def _end(self, text: str, *, warning: bool = False) -> None:
        self._show_news()
        self._ticker.stop()
        self._set_job(None)
        self.status.say(text, warning=warning)
        for index in range(self.table.rowCount()):
            if (item := self.table.item(index, 1)) is not None and item.text() == "waiting":
                item.setText("not done")

    def _set_job(self, job: Job | None) -> None:
        self._job = job
        self._form.enabled = self.start.enabled = not self.busy
        self.cancel.enabled = self.progress.visible = self.busy

    def _show_news(self) -> None:
        while not self._news.queue.empty():
            news = self._news.queue.get()
            if isinstance(news, Fate):
                self._show_fate(news)
                continue
            self._jobs = news
            self.table.setRowCount(len(news))
            for index, job in enumerate(news):
                self.table.set_row(index, job.source.name, "waiting", "")
        if self._job is not None:
            self.status.say(f"{self._news.stage}…")
            self.progress.native.setValue(round(1000 * self._news.fraction))

    def _show_fate(self, fate: Fate) -> None:
        said = [fate.remark, *fate.warnings, in_words(fate.error or "")]
        notes = "\n".join(filter(None, said))
        index = self._jobs.index(fate.job)
        outcome = fate.outcome + ", with a warning" * bool(fate.warnings and not fate.error)
        items = self.table.set_row(index, fate.job.source.name, outcome, notes)
        if fate.error or fate.warnings:
            items[1].setForeground(_DOUBTFUL)
        self.table.resizeRowToContents(index)

    def _abandon(self) -> None:
        self._news.is_cancelled = True
        if self._job is not None:
            self._job.cancel()


class _News:
    """Listens to a batch in its worker. The window reads the queue."""

    def __init__(self) -> None:
        self.queue: SimpleQueue[Any] = SimpleQueue()
        self.remarks: list[str] = []
        self.count = 1
        self.stage, self.fraction, self.is_cancelled = "Listing the files", 0.0, False

    def advanced(self, number: int, job: Assignment, stage: str, fraction: float) -> None:
        if self.is_cancelled:
            raise Cancelled
        self.stage = f"File {number + 1} of {self.count}, {job.source.name}: {stage}"
        self.fraction = max(self.fraction, (number + fraction) / self.count)

    def warned(self, job: Assignment, message: str) -> None:
        pass  # it stands in the file's row

    def ended(self, fate: Fate) -> None:
        self.queue.put(fate)
