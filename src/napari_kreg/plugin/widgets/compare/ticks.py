"""A list of layers to tick."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from magicgui.widgets import Container
from napari.layers import Layer
from qtpy.QtCore import QSignalBlocker, QSize, Qt
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QSizePolicy

_MOST_ROWS = 6


class LayerTicks(Container):
    """`value` is the ticked layers. Those that nobody has ticked or cleared follow a suggestion."""

    def __init__(self, **options: Any) -> None:
        super().__init__(labels=False, **options)
        self.margins = (0, 0, 0, 0)
        self._layers: list[Layer] = []
        self._chosen: WeakKeyDictionary[Layer, bool] = WeakKeyDictionary()
        self._items = QListWidget()
        self._items.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self._items.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._items.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self._items.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self._items.itemChanged.connect(self._on_tick)
        self.native.layout().addWidget(self._items)

    @property
    def value(self) -> list[Layer]:
        return [layer for row, layer in enumerate(self._layers) if self._is_ticked(row)]

    @value.setter
    def value(self, layers: Iterable[Layer]) -> None:
        wanted = list(layers)
        for layer in wanted:
            if layer not in self._layers:
                raise ValueError(f"“{layer.name}” is not among the layers that can be compared.")
        self._chosen.update({layer: layer in wanted for layer in self._layers})
        self.offer(self._layers, lambda _: False)
        self.changed.emit(self)

    def offer(self, layers: Sequence[Layer], suggested: Callable[[Layer], bool]) -> None:
        self._layers = list(layers)
        row_height = self._items.fontMetrics().height() + 4
        with QSignalBlocker(self._items):
            # The items are reused, since this can run while one of them is being clicked.
            while self._items.count() > len(layers):
                self._items.takeItem(len(layers))
            while self._items.count() < len(layers):
                self._items.addItem(QListWidgetItem())
            for row, layer in enumerate(layers):
                ticked = self._chosen.get(layer, suggested(layer))
                item = self._item(row)
                item.setText(layer.name)
                item.setSizeHint(QSize(0, row_height))
                item.setCheckState(Qt.CheckState.Checked if ticked else Qt.CheckState.Unchecked)
        rows = min(max(len(layers), 1), _MOST_ROWS)
        self._items.setFixedHeight(rows * row_height + 2 * self._items.frameWidth() + 4)

    def _item(self, row: int) -> Any:
        return self._items.item(row)

    def _is_ticked(self, row: int) -> bool:
        return self._item(row).checkState() == Qt.CheckState.Checked

    def _on_tick(self, item: QListWidgetItem) -> None:
        row = self._items.row(item)
        self._chosen[self._layers[row]] = self._is_ticked(row)
        self.changed.emit(self)
