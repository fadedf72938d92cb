"""Form fields that magicgui lacks, and connections that last as long as a field."""

import math
import re
import textwrap
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from magicgui.widgets import (
    CheckBox,
    ComboBox,
    Container,
    Label,
    LineEdit,
    PushButton,
    Select,
    Widget,
)
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QComboBox, QHeaderView, QSizePolicy, QTableWidget, QTableWidgetItem

from napari_kreg.options import CAMERA, EXPERT, OPTIONS

_WARNING_STYLE = "QLabel { border-left: 3px solid #e39117; border-radius: 0; padding-left: 4px; }"

# Keeps these slots from being collected with their widget: calling a cleared function crashes.
_awaiting_destruction: set[Callable[..., None]] = set()


def described(name: str) -> dict[str, Any]:
    """The name, label and tooltip of an option's field."""
    option = (OPTIONS | EXPERT | CAMERA)[name]
    return {"name": name, "label": option.label, "tooltip": textwrap.fill(option.help, 80)}


class Box(Container):
    """Widgets without a margin around them, and by default without their labels."""

    def __init__(self, *widgets: Widget, labels: bool = False, **options: Any) -> None:
        super().__init__(widgets=widgets, labels=labels, **options)
        self.margins = (0, 0, 0, 0)


def column(*fields: Widget) -> Box:
    return Box(*fields, labels=True)


def row(*widgets: Widget, **options: Any) -> Box:
    return Box(*widgets, layout="horizontal", **options)


def checkbox(text: str, tooltip: str, **options: Any) -> CheckBox:
    return CheckBox(text=text, tooltip=tooltip, **options)


def align_labels(container: Container) -> None:
    """Give the visible labels of each form one width. magicgui measures them in another font."""
    labels = []
    for widget in container:
        if isinstance(widget, Container):
            align_labels(widget)
        holder = widget.native.parent()
        if container.labels and holder is not container.native and not holder.isHidden():
            labels.append(holder.layout().itemAt(0).widget())
    for label in labels:
        label.setMinimumWidth(0)
    width = max((label.sizeHint().width() for label in labels), default=0)
    for label in labels:
        label.setMinimumWidth(width)


def when_destroyed(widget: Widget, method: Callable[[], None]) -> None:
    """Call `method` when Qt deletes `widget`, unless the garbage collector is taking its owner."""
    reference = weakref.WeakMethod(method)

    def call(*_: Any) -> None:
        _awaiting_destruction.discard(call)
        if (alive := reference()) is not None:
            alive()

    _awaiting_destruction.add(call)
    widget.native.destroyed.connect(call)


def timer(owner: Widget, slot: Callable[[], None], *, repeats: bool = False) -> QTimer:
    """It ends with `owner`. Starting it again before it fires puts the call off."""
    made = QTimer(owner.native)
    made.setSingleShot(not repeats)
    made.timeout.connect(slot)
    return made


class Subscriptions:
    """Connections to napari's events, which end when Qt deletes `owner`."""

    def __init__(self, owner: Widget) -> None:
        self._connected: list[tuple[Any, Callable[..., None]]] = []
        when_destroyed(owner, self.clear)

    def add(self, callback: Callable[..., None], *emitters: Any) -> None:
        for emitter in emitters:
            emitter.connect(callback)
            self._connected.append((emitter, callback))

    def replace(self, wanted: Mapping[Callable[..., None], Iterable[Any]]) -> None:
        """Call each callback for its emitters, and for nothing else."""
        pairs = [(emitter, callback) for callback, each in wanted.items() for emitter in each]
        if pairs != self._connected:  # connecting is slow enough to delay a preview
            self.clear()
            for emitter, callback in pairs:
                self.add(callback, emitter)

    def clear(self) -> None:
        while self._connected:
            emitter, callback = self._connected.pop()
            emitter.disconnect(callback)


class TextLine(Label):
    """Wrapped, selectable plain text that takes no room while it is empty."""

    def __init__(self, **options: Any) -> None:
        super().__init__(visible=False, **options)
        self.native.setTextFormat(Qt.TextFormat.PlainText)  # layer names are not markup
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.native.setWordWrap(True)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.native.setSizePolicy(policy)

    def say(self, text: str, *, warning: bool = False) -> None:
        self.native.setStyleSheet(_WARNING_STYLE if warning else "")
        self.value = text
        self.visible = bool(text)


class Section(Box):
    """Fields folded away under a title, before which a `tick` may stand."""

    def __init__(
        self, title: str, *widgets: Widget, labels: bool = True, tick: Widget | None = None
    ) -> None:
        header, body = PushButton(), Box(*widgets, labels=labels, visible=False)
        super().__init__(header if tick is None else row(tick, header), body)
        if tick is not None:
            tick.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.title, self.header, self.body = title, header, body
        header.native.setStyleSheet("QPushButton { text-align: left; background: transparent; }")
        header.changed.connect(lambda: self.unfold(not self.unfolded))
        body.margins = (8, 0, 0, 6)
        self.unfold(False)

    @property
    def unfolded(self) -> bool:
        return not self.body.native.isHidden()

    def unfold(self, unfolded: bool = True) -> None:
        self.body.visible = unfolded
        self.header.text = f"{'▾' if unfolded else '▸'}  {self.title}"


class StatusLine(TextLine):
    """A sentence and any warnings. `fold` holds the `details`, and shows only if there are any."""

    def __init__(self) -> None:
        super().__init__(name="status")
        self.details = TextLine(name="details")
        self.fold = Section("Details", self.details, labels=False)
        self.fold.visible = False

    def say(self, text: str, *, warning: bool = False, details: Sequence[str] = ()) -> None:
        super().say(text, warning=warning)
        self.details.say("\n".join(details))
        self.fold.visible = bool(details)


class TextTable(QTableWidget):
    """It cannot be edited. Its columns are as wide as their text, and the last takes the rest."""

    def __init__(self, *titles: str) -> None:
        super().__init__(0, len(titles))
        self.setHorizontalHeaderLabels(titles)
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        header: Any = self.horizontalHeader()
        header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        header.setStretchLastSection(True)

    def set_row(self, index: int, *texts: str) -> list[QTableWidgetItem]:
        self.setRowCount(max(self.rowCount(), index + 1))
        items = [QTableWidgetItem(text) for text in texts]
        for place, item in enumerate(items):
            self.setItem(index, place, item)
        return items


class Choice(ComboBox):
    """A drop-down list that a long entry does not widen."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        policy = QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        self.native.setSizeAdjustPolicy(policy)
        self.native.setMinimumContentsLength(8)
        self.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.native.currentIndexChanged.connect(lambda _: self._announce_none())

    def _announce_none(self) -> None:
        if self.value is None:  # magicgui keeps quiet about an entry whose value is None
            self.changed.emit(None)

    def offer(self, entries: Sequence[tuple[str, Any]], value: Any) -> None:
        """Replace the entries, in this order, and emit `changed` only if the value differs."""
        before = self.value
        with self.changed.blocked():
            if [(self.native.itemText(i), v) for i, v in enumerate(self.choices)] != list(entries):
                self.native.clear()
                for text, entry in entries:
                    self.native.addItem(text, entry)
            values = [entry for _, entry in entries]
            self.native.setCurrentIndex(values.index(value) if value in values else 0)
        if self.value != before:
            self.changed.emit(self.value)

    def reset_choices(self, *_: Any) -> None:
        if not len(self):  # later entries come from `offer`, and must survive being docked
            super().reset_choices()


class LayerChoice(Choice):
    """A choice among the viewer's layers, which survives renaming and reordering.

    Until a user or a script chooses, it shows `suggest(layers)`, given the accepted layers from
    the top down. `none` is the text of an entry for no layer, and `others` are further entries.
    """

    def __init__(
        self,
        viewer: ViewerModel,
        accepts: Callable[[Layer], bool],
        *,
        suggest: Callable[[list[Layer]], Layer | None] = lambda _: None,
        none: str | None = None,
        others: Sequence[tuple[str, Any]] = (),
        **options: Any,
    ) -> None:
        self._viewer, self._accepts, self._suggest = viewer, accepts, suggest
        self._others = [*([] if none is None else [(none, None)]), *others]
        self.is_kept = self._pinned = False
        self._ready = self._offering = False
        super().__init__(**options)
        self._ready = True
        self.native.activated.connect(lambda _: self._pin())
        # Qt reports a pick only after the change, whose listeners would bring the suggestion back.
        self.changed.connect(self._pin_unless_offering)

    @property
    def value(self) -> Any:
        return ComboBox.value.fget(self)  # type: ignore[attr-defined]

    @value.setter
    def value(self, layer: Any) -> None:
        self._pin()
        ComboBox.value.fset(self, layer)  # type: ignore[attr-defined]

    @property
    def is_pinned(self) -> bool:
        """Whether a user or a script made the choice, and did not just go along with it."""
        return self.is_kept and self._pinned

    def _pin(self) -> None:
        self.is_kept = self._pinned = True

    def _pin_unless_offering(self) -> None:
        if not self._offering:
            self._pin()

    def keep(self) -> None:
        """Stop following suggestions, for as long as the present layer exists."""
        self.is_kept = True

    def turn_to(self, layer: Layer) -> None:
        """Choose on the user's behalf."""
        self.reset_choices()
        self.value = layer
        self._pinned = False

    def suggest_again(self) -> None:
        self.is_kept = self._pinned = False
        self.reset_choices()

    def reset_choices(self, *_: Any) -> None:
        if not self._ready:
            return
        layers = [layer for layer in reversed(self._viewer.layers) if self._accepts(layer)]
        entries = [*self._others, *((layer.name, layer) for layer in layers)]
        self.is_kept &= any(entry == self.value for _, entry in entries)
        was_offering, self._offering = self._offering, True  # a listener may call this again
        try:
            self.offer(entries, self.value if self.is_kept else self._suggest(layers))
        finally:
            self._offering = was_offering


class LayerList(Select):
    """Any number of the layers that a form offers."""

    def __init__(self, **options: Any) -> None:
        self._offered: list[tuple[str, Layer]] = []
        super().__init__(**options)
        self.native.setFixedHeight(70)

    @property
    def offered(self) -> list[Layer]:
        return [layer for _, layer in self._offered]

    @property
    def chosen(self) -> list[Layer]:
        """In the order in which they are offered."""
        return [layer for layer in self.offered if layer in self.value]

    def offer(self, layers: Sequence[Layer]) -> None:
        if (entries := [(layer.name, layer) for layer in layers]) != self._offered:
            chosen, self._offered = self.value, entries
            with self.changed.blocked():
                self.native.clear()
                self.choices = entries
                self.value = [layer for layer in layers if layer in chosen]
        self.visible = bool(entries)

    def reset_choices(self, *_: Any) -> None:
        pass


class Numbers(LineEdit):
    """One or several numbers as text. Empty means automatic, and shows the value last chosen."""

    def __init__(
        self, label: str, tooltip: str, *, empty: str = "auto", whole: bool = False, **options: Any
    ) -> None:
        super().__init__(label=label, tooltip=tooltip, **options)
        self._empty, self._whole = empty, whole
        self.show_automatic(None)

    def numbers(self) -> tuple[Any, ...]:
        text = self.value.strip()
        if text.lower() in ("", self._empty):
            return ()
        try:
            values = [float(part) for part in re.split(r"\s*[,;x×]\s*|\s+", text)]
        except ValueError:
            values = [math.nan]
        if not all(math.isfinite(v) and (v.is_integer() or not self._whole) for v in values):
            kind = "a whole number" if self._whole else "a number"
            raise ValueError(f"{self.label} must be {kind}, not “{text}”.")
        return tuple(int(v) if self._whole else v for v in values)

    def one_or_several(self) -> Any:
        """None if empty, a number if there is one, or else a tuple."""
        values = self.numbers()
        return values if len(values) > 1 else next(iter(values), None)

    def number(self) -> Any:
        if len(self.numbers()) > 1:
            raise ValueError(
                f"{self.label} takes one number, with a point for decimals, not “{self.value}”."
            )
        return self.one_or_several()

    def required(self) -> float:
        if (value := self.number()) is None:
            raise ValueError(f"{self.label} is empty: enter a number.")
        return value

    def counts(self) -> tuple[int, ...]:
        """At least one positive whole number."""
        if min(values := self.numbers(), default=0) < 1:
            raise ValueError(f"{self.label} must be a positive whole number, not “{self.value}”.")
        return values

    def set_numbers(self, values: Any) -> None:
        self.value = "" if values is None else _as_text(values, "")

    def show_automatic(self, values: Any) -> None:
        chosen = "" if values is None else f" ({_as_text(values, '.3g')})"
        self.native.setPlaceholderText(self._empty + chosen)


def _as_text(values: Any, float_format: str) -> str:
    several = values if isinstance(values, list | tuple) else [values]
    return ", ".join(
        format(v, float_format).removesuffix(".0") if isinstance(v, float) else str(v)
        for v in several
    )
