"""What all panels share: a scrolling form, Run and Cancel, a progress bar and a status line."""

import inspect
import re
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import Container, ProgressBar, PushButton, Widget
from napari.utils.notifications import notification_manager
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog, QFrame, QScrollArea

from napari_kreg.plugin.layers import saving
from napari_kreg.plugin.widgets.fields import (
    Box,
    StatusLine,
    Subscriptions,
    TextLine,
    align_labels,
    row,
    timer,
    when_destroyed,
)
from napari_kreg.plugin.widgets.habits import InputFilter, join_tabs, make_canvas_current
from napari_kreg.plugin.widgets.jobs import Job, Outcome
from napari_kreg.plugin.widgets.memory import Memory, memories
from napari_kreg.runtime import advice

# These name their cause in a sentence. Anything else is a fault, and deserves a traceback.
_EXPLAINED = (ValueError, TypeError, ArithmeticError, MemoryError, OSError)
_STAGES = {
    "Compiling": "Compiling for this computer (first use only)",
    "Estimating the guide": "Making a first estimate",
    "Building the kernel": "Comparing similar patches",
    "Solving": "Refining",
}
_MIN_WIDTH = 360

Action = Callable[[], object]


class Panel(Box):
    """Base class of the panels.

    A subclass makes its fields, passes them to `lay_out` and `follow`, and
    implements `_run`, which reads the form and calls `start`. Errors from `_run`, from the job
    and from its `done` callback end up in the status line.
    """

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__()
        viewer = napari.current_viewer() if napari_viewer is None else napari_viewer
        if viewer is None:
            raise RuntimeError("This panel needs a napari viewer: open one first.")
        # napari's proxy wraps every layer anew, which breaks comparing layers by identity.
        self.viewer: napari.Viewer = inspect.unwrap(viewer)  # type: ignore[arg-type]
        self.run = self.button("Run", "Enter does the same. Esc cancels.", self._run, name="run")
        self.cancel = PushButton(name="cancel", text="Cancel", visible=False, enabled=False)
        self.progress = ProgressBar(name="progress", min=0, max=100, visible=False)
        self.stage = TextLine(name="stage")
        self.status = StatusLine()
        self.details = self.status.details
        self.buttons = row(self.run, self.cancel)
        lines = self.status, self.status.fold, self.stage, self.progress
        self.controls = Box(*lines, self.buttons)
        """They rest on the lower edge, so Run stays in place while the lines above change."""
        policy = self.cancel.native.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self.cancel.native.setSizePolicy(policy)
        self.last_warnings: list[str] = []

        self.job: Job | None = None
        self._refreshing = False
        self._status_of: weakref.ref[Any] | None = None
        self._starters = [self.run]
        self._subscriptions = Subscriptions(self)
        self._ticker = timer(self, self._show_progress, repeats=True)
        self._docked, self._settled = timer(self, self._on_docked), timer(self, self._refresh_once)
        self.cancel.changed.connect(self._cancel)
        self.native_parent_changed.connect(self._on_parent_change)
        when_destroyed(self, self._stop_job)

    @property
    def busy(self) -> bool:
        return self.job is not None

    def lay_out(self, *parts: Widget) -> None:
        """Stack `parts` in a scroll area over the controls, and begin to follow the layers."""
        body = Box(*parts)
        body.margins = (6, 6, 6, 6)
        body.native.layout().addStretch()
        self.append(body)
        # napari docks only the inside of a `scrollable` container, so the area goes within.
        area = QScrollArea()
        area.setFrameShape(QFrame.Shape.NoFrame)
        area.setWidgetResizable(True)
        area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAsNeeded)
        area.setMinimumWidth(_MIN_WIDTH)
        area.setWidget(body.native)
        self.native.layout().addWidget(area, 1)
        self.append(self.controls)
        self.controls.margins = (6, 0, 6, 6)
        self._input_filter = InputFilter(self.native, area, self.run.native, self.cancel.native)
        layers, dims = self.viewer.layers.events, self.viewer.dims.events
        changes = layers.inserted, layers.removed, layers.reordered, layers.renamed
        self._subscriptions.add(self._on_layers_change, *changes)
        self._subscriptions.add(self._on_removing, layers.removing)
        self._subscriptions.add(self._refresh_soon, dims.order, dims.axis_labels, dims.range)
        self.reset_choices()

    def follow(self, *forms: Container) -> None:
        """Call `_refresh` now, and whenever one of `forms` or the list of layers changes."""
        for form in forms:
            form.changed.connect(self._refresh_once)
        self._refresh_once()
        if (memory := memories(self.viewer).get(type(self))) is not None:
            memory.restore(self, self.viewer)
            self._refresh_once()

    def button(self, text: str, tooltip: str, action: Action, **options: Any) -> PushButton:
        """Its errors go to the status line."""
        button = PushButton(text=text, tooltip=tooltip, **options)
        button.changed.connect(self.guarded(action))
        return button

    def job_button(self, text: str, tooltip: str, action: Action, name: str = "") -> PushButton:
        """Another Run, which is disabled during a job."""
        self._starters.append(self.button(text, tooltip, action, name=name))
        return self._starters[-1]

    def ask_where_to_save(
        self, title: str, name: str, kinds: Iterable[str], folder: Path = Path()
    ) -> tuple[str, str]:
        """The chosen path, which is empty if the user declines, and the chosen kind of file."""
        offered = folder / re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", name)
        return QFileDialog.getSaveFileName(self.native, title, str(offered), ";;".join(kinds))

    def spare_originals(self, path: str | Path) -> None:
        saving.spare_originals(Path(path), saving.opened_paths(self.viewer.layers))

    def guarded(self, action: Action) -> Callable[..., None]:
        """`action` as a slot whose errors go to the status line."""

        def slot(*_: Any) -> None:
            with self._errors_shown():
                action()

        return slot

    def start(self, work: Callable[[], Any], done: Callable[[Any], str | list[str] | None]) -> None:
        """Run `work()` in a worker, then `done(value)`, which returns the status line.

        Of a list, the sentences after the first go behind Details.
        `work` must not touch layers or widgets. What it reports goes to the progress bar.
        """

        def finish(outcome: Outcome) -> None:
            self._set_job(None)
            if outcome.error is not None:
                self.show_error(outcome.error)
                return
            self.last_warnings = outcome.warnings
            with self._errors_shown():
                said = done(outcome.value) or ""
                first, *details = [said] if isinstance(said, str) else said
                text = "\n".join(filter(None, [first, *outcome.warnings]))
                self.status.say(text, warning=bool(outcome.warnings), details=details)

        self._stop_job()
        self.status.say("")
        self._set_job(Job(work, finish))

    def show_error(self, error: Exception) -> None:
        if isinstance(error, _EXPLAINED):
            self.status.say(str(error) or type(error).__name__, warning=True)
            return
        self.status.say(f"Unexpected {type(error).__name__}: {error}", warning=True)
        notification_manager.receive_error(type(error), error, error.__traceback__)

    def _run(self) -> None:
        raise NotImplementedError

    def _refresh(self) -> None:
        """Make fields that depend on others consistent with them."""

    @advice.door("panel")
    def _refresh_once(self) -> None:
        if not self._refreshing:  # refreshing changes fields too
            self._refreshing = True
            try:
                self._refresh()
                self._forget_other_image()
                align_labels(self)
                self._input_filter.watch_fields()
            finally:
                self._refreshing = False

    def _forget_other_image(self) -> None:
        """What the status line says of one image is not true of the next."""
        image = self._subject()
        if self._status_of is not None and (image is None or self._status_of() is not image):
            self.status.say("")
        self._status_of = None if image is None else weakref.ref(image)

    def _subject(self) -> Any:
        """The layer of which the status line speaks."""
        return self.image.value

    def _refresh_soon(self, *_: Any) -> None:
        self._settled.start(0)  # the viewer is in the middle of a change

    def _on_removing(self, _: Any) -> None:
        make_canvas_current(self.native)

    def _on_docked(self) -> None:
        join_tabs(self.native)
        self._refresh_once()

    def _on_layers_change(self, _: Any) -> None:
        self.reset_choices()
        self._refresh_once()

    def _remember(self) -> Callable[[Any], None]:
        """Gives the panel, when it is reopened, what it knew beyond the values of its fields."""
        return lambda _: None

    def _closed(self) -> None:
        """The panel was taken out of the window: stop whatever it has going on."""
        self._cancel()

    @contextmanager
    def _errors_shown(self) -> Iterator[None]:
        try:
            with advice.door("panel"):
                yield
        except Exception as error:
            self.show_error(error)

    def _cancel(self) -> None:
        if self.job is not None:
            self._stop_job()
            self._set_job(None)
            self.status.say("Cancelled.")

    def _stop_job(self) -> None:
        if self.job is not None:
            self.job.cancel()
            self.job = None

    def _set_job(self, job: Job | None) -> None:
        self.job, is_running = job, job is not None
        if any(QApplication.focusWidget() is b.native for b in (*self._starters, self.cancel)):
            self.native.setFocus()  # a disabled button would pass the keys to another panel
        for button in self._starters:
            button.enabled = not is_running
        self.cancel.enabled = self.cancel.visible = self.progress.visible = is_running
        self._show_progress()
        self._job_changed()
        if is_running:
            self._ticker.start(100)

    def _job_changed(self) -> None:
        """A job began or ended."""

    def _show_progress(self) -> None:
        if self.job is None:
            self._ticker.stop()
            self.stage.say("")
            return
        stage, fraction = self.job.progress
        self.stage.say(f"{_STAGES.get(stage, stage)}…{_time_left(self.job.seconds_left())}")
        self.progress.native.setValue(round(100 * fraction))

    def _on_parent_change(self, *_: Any) -> None:
        if self.native.parent() is None:
            memories(self.viewer)[type(self)] = Memory(self, self.viewer, self._remember())
            self._closed()
        else:
            self._docked.start(0)  # napari's style applies only from now on


def _time_left(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if (minutes := round(seconds / 60)) > 1:
        return f" About {minutes} min left."
    return f" About {seconds // 5 * 5 + 5:.0f} s left."
