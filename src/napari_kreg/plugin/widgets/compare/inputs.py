"""Which layers the Compare panel offers and preselects, and the fields that choose them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Shapes
from qtpy.QtCore import QSignalBlocker, QSize, Qt
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QSizePolicy

from napari_kreg.plugin.layers.comparison.cases import Case, are_other_channels
from napari_kreg.plugin.layers.comparison.lines import LINE
from napari_kreg.plugin.layers.comparison.maps import MARKS
from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.geometry import layer_shape
from napari_kreg.plugin.layers.guesses import has_word, seems_an_aid
from napari_kreg.plugin.layers.origins import sources_of
from napari_kreg.plugin.widgets.fields import Box, LayerChoice, Numbers, Section

_RESTORED = ("result", "baseline", "sweep")
_REFERENCE, _RAW = "truth|gt|ref|reference|clean|long|average|avg", "raw|noisy|short"
_MOST_ROWS = 6


def is_comparable(layer: Layer) -> bool:
    return isinstance(layer, Image) and role_of(layer) in (None, "degraded", "guide", *_RESTORED)


def can_be_reference(layer: Layer) -> bool:
    return is_comparable(layer) and role_of(layer) != "sweep"


def is_region(layer: Layer) -> bool:
    return isinstance(layer, Labels | Shapes) and role_of(layer) not in (MARKS, LINE)


def _has_a_psf(layer: Layer) -> bool:
    task = details_of(layer).get("settings", {}).get("task")
    is_deblurred = role_of(layer) == "result" and task in ("deblur", "superresolve")
    return isinstance(layer, Image) and (is_deblurred or role_of(layer) in (None, "psf"))


def _rank(layer: Layer) -> int:
    """Our results come first, then those of other tools, and then the classical ones."""
    return {"result": 0, None: 1}.get(role_of(layer), 2)


def suggest_reference(layers: list[Layer]) -> Layer | None:
    """What Degrade was last used on, or an image that is named like one. `layers` is top down.

    Else it is the user's oldest image, unless something was restored: that is no reference.
    """
    by_name = {layer.name: layer for layer in layers}
    degraded = (layer for layer in layers if role_of(layer) == "degraded")
    sources = [by_name.get(details_of(layer).get("source", "")) for layer in degraded]
    own = [x for x in reversed(layers) if _is_own_scene(x) and not _is_channel(x, layers)]
    inputs = {details_of(layer).get("source") for layer in layers if role_of(layer) in _RESTORED}
    named = [x for x in own if has_word(x.name, _REFERENCE) and x.name not in inputs]
    is_raw = any(has_word(layer.name, _RAW) for layer in own)
    others = [] if inputs or is_raw else [*own, *(x for x in layers if not _is_channel(x, layers))]
    return next((layer for layer in (*sources, *named, *others) if layer is not None), None)


def _suggest_raw(layers: list[Layer], viewer: ViewerModel) -> Layer | None:
    """What the top result was made from, or else the oldest image that is no reference."""
    sources = [x for layer in layers for x in sources_of(layer, viewer)[-1:] if x in layers]
    degraded = [layer for layer in layers if role_of(layer) == "degraded"]
    own = [layer for layer in reversed(layers) if _is_own_scene(layer)]
    own.sort(key=lambda x: (not has_word(x.name, _RAW), has_word(x.name, _REFERENCE)))
    return next(iter(sources + degraded + own), None)


def is_worth_ticking(layer: Layer, reference: Layer | None, offered: list[Layer]) -> bool:
    """Restorations and their inputs; or if there are none, images of the reference's shape."""
    alike = reference is None or layer_shape(layer) == layer_shape(reference)
    if restored := [other for other in offered if role_of(other) in _RESTORED]:
        is_input = any(details_of(other).get("source") == layer.name for other in restored)
        return layer in restored or (is_input and alike)
    is_own = _is_own_scene(layer) and not _is_channel(layer, offered)
    return alike and (role_of(layer) == "degraded" or is_own)


def _is_channel(layer: Layer, layers: list[Layer]) -> bool:
    return any(are_other_channels(layer, other) for other in layers if role_of(other) is None)


def _is_own_scene(layer: Layer) -> bool:
    return role_of(layer) is None and not seems_an_aid(layer)


class RawForm:
    """The fields for judging layers by their raw image."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self.raw = LayerChoice(
            viewer,
            can_be_reference,
            suggest=lambda layers: _suggest_raw(layers, viewer),
            none="None",
            label="Raw image",
            tooltip="The image from which the ticked layers were made, by this or any other tool.",
        )
        self.psf = LayerChoice(
            viewer,
            _has_a_psf,
            none="None",
            label="PSF",
            tooltip="If another tool has deconvolved a layer: its PSF, on that layer's pixels, or\n"
            "one of our results that was made with the same PSF.",
        )
        self.sigma = Numbers("or σ", "Of a Gaussian PSF, in pixels: one, or Z, Y, X.", empty="none")
        self.section = Section("Blur of other tools' layers", self.psf, self.sigma)

    def cases(self, ticked: Sequence[Image], objects: Layer | None) -> tuple[list[Case], list[str]]:
        """Our results first, and why any of the layers cannot be judged."""
        raw, sigma = self.raw.value, self.sigma.numbers()
        if raw is None:
            raise ValueError(
                "Choose a reference, or the raw image from which the layers were made."
            )
        if sigma and (self.psf.value is not None or min(sigma) < 0):
            raise ValueError("Give either a PSF, or a σ of 0 or more, for other tools' layers.")
        cases, problems = [], []
        for layer in sorted(ticked, key=_rank):
            own = self._raw_for(layer)
            if layer is own or any(layer is self._raw_for(other) for other in ticked):
                continue
            try:
                cases.append(Case(layer, own, self._viewer, sigma or self.psf.value, objects))
            except ValueError as error:
                problems.append(str(error))
        if not cases:
            raise ValueError(
                "\n".join(problems) or f"Tick a layer that was made from “{raw.name}”."
            )
        self.raw.keep()
        return cases, problems

    def _raw_for(self, layer: Layer) -> Any:
        """The chosen one, unless the layer is known to come from another."""
        sources = sources_of(layer, self._viewer)
        return sources[-1] if sources and self.raw.value not in sources else self.raw.value


class LayerTicks(Box):
    """`value` is the ticked layers. Those that nobody has ticked or cleared follow a suggestion."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._layers: list[Layer] = []
        self._chosen: WeakKeyDictionary[Layer, bool] = WeakKeyDictionary()
        self._items: Any = QListWidget()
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

    def suggest_again(self) -> None:
        self._chosen.clear()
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
                item = self._items.item(row)
                item.setText(layer.name)
                item.setSizeHint(QSize(0, row_height))
                item.setCheckState(Qt.CheckState.Checked if ticked else Qt.CheckState.Unchecked)
        rows = min(max(len(layers), 1), _MOST_ROWS)
        self._items.setFixedHeight(rows * row_height + 2 * self._items.frameWidth() + 4)

    def _is_ticked(self, row: int) -> bool:
        return self._items.item(row).checkState() == Qt.CheckState.Checked

    def _on_tick(self, item: QListWidgetItem) -> None:
        row = self._items.row(item)
        self._chosen[self._layers[row]] = self._is_ticked(row)
        self.changed.emit(self)
