"""How far a fill can be trusted: its error, other plausible fills, and intervals for objects."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, PushButton
from napari.layers import Labels

from napari_kreg.image.windows import Window
from napari_kreg.plugin.layers import saving
from napari_kreg.plugin.layers.display import role_of
from napari_kreg.plugin.layers.geometry import with_first_axis
from napari_kreg.plugin.layers.masks import labels_on
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.results import MakeLayer, like_sources, prepared
from napari_kreg.plugin.layers.showing import ShownResult
from napari_kreg.plugin.layers.wording import counted
from napari_kreg.plugin.widgets.fields import Box, LayerChoice, Section, TextTable, checkbox, row
from napari_kreg.plugin.widgets.forms.mask import MaskForm
from napari_kreg.plugin.widgets.panel import Panel
from napari_kreg.runtime import progress

_MOST_ROWS = 200
_ASSUMED = "This assumes that the marks were not chosen for what lies under them."


class ChecksForm:
    """`plan` reads the panel, and `seed` gives that of the first plausible fill."""

    def __init__(
        self, panel: Panel, mask: MaskForm, plan: Callable[[], Restoration], seed: Callable[[], int]
    ) -> None:
        self._panel, self._mask, self._plan, self._seed = panel, mask, plan, seed
        self.shown, self._measured = ShownResult(panel.viewer), None
        self.check = panel.job_button(
            "Check on my data",
            "Hide known pixels in the shape of your mask, fill them, and report the error.",
            self._check,
        )
        self.show_fills = panel.job_button(
            "Show plausible fills",
            "Add one synthetic layer with a slider. What changes along it is a guess.",
            self._show_fills,
        )
        self.uncertainty = checkbox(
            "Add an uncertainty layer",
            "The expected error of each filled pixel, as a standard deviation.",
        )
        self.objects = LayerChoice(
            panel.viewer,
            lambda layer: isinstance(layer, Labels) and role_of(layer) in (None, "result"),
            suggest=lambda layers: next((x for x in layers if x not in mask.layers), None),
            none="Choose objects…",
            name="objects",
            tooltip="A Labels layer. A label is one object, on all the planes that are worked on.",
        )
        self.measure = panel.job_button(
            "Measure", "Each object's intensity, and how much the fill leaves open.", self._measure
        )
        self.table = ObjectTable(panel.button("Save table…", "As a CSV file.", self._ask_to_save))
        fields = row(self.check, self.show_fills), self.uncertainty, row(self.objects, self.measure)
        self.section = Section("Check the fill", *fields, self.table, labels=False)

    def refresh(self) -> None:
        self.objects.reset_choices()
        if self._measured != self._subjects():
            self.table.show_rows([])

    def _subjects(self) -> Any:
        return [*map(id, (self._panel.image.value, self.objects.value, *self._mask.layers))]

    def plain_fill(self, tool: CheckBox | PushButton) -> Restoration:
        job = self._plan()
        if job.recipe.task != "inpaint":
            raise ValueError(f"“{tool.text}” is for a fill alone: tick Inpaint and no other step.")
        if job.recipe.masked != "missing" or not job.recipe.blend:
            raise ValueError(
                f"“{tool.text}” is only for hidden pixels that are filled by blending."
            )
        return job

    def _check(self) -> None:
        job = self.plain_fill(self.check)

        def check() -> str:
            from napari_kreg.analysis import check_fill

            image = job.selection.array()
            image, mask, keywords = job.analysis_inputs(image, job.marks(image))
            smooth = " These figures are the smooth fill's." * job.is_synthetic
            return check_fill(image, mask, **keywords).summary() + smooth

        self._panel.start(check, str)

    def _show_fills(self) -> None:
        job, seed, masks = self.plain_fill(self.show_fills), self._seed(), self._mask.layers
        self._panel.preview.value = False

        def show(makers: Any) -> list[str]:
            self.shown.show(job, makers, masks, update=True)
            return ["Move the slider under the image: what changes is a guess.", _ASSUMED]

        self._panel.start(lambda: _plausible_fills(job, seed), show)

    def _measure(self) -> None:
        job, seed, layer = self.plain_fill(self.measure), self._seed(), self.objects.value
        if layer is None:
            raise ValueError("Choose a Labels layer that numbers the objects.")
        image, subjects = self._panel.image.value, self._subjects()
        labels = labels_on(layer, image, self._panel.viewer)
        names = {"image": image.name, "objects": layer.name}

        def show(rows: list[dict[str, Any]]) -> list[str]:
            self._measured = subjects
            self.table.show_rows([names | one for one in rows])
            objects = counted(len({one["label"] for one in rows}), "object")
            cut = f"The table has the {_MOST_ROWS} most filled rows, and its file has all."
            said = f"Measured {objects}, with 90% intervals."
            return [said, _ASSUMED, *[cut] * (len(rows) > _MOST_ROWS)]

        self._panel.start(lambda: _measured(job, seed, labels), show)

    def _ask_to_save(self) -> None:
        name = f"{self.table.rows[0]['objects']} intensities.csv"
        path, _ = self._panel.ask_where_to_save("Save table", name, ["CSV (*.csv)"])
        if path:
            self._panel.spare_originals(path)
            saving.write_csv([*self.table.rows[0]], [x.values() for x in self.table.rows], path)
            self._panel.status.say(f"Saved {Path(path).name}.")


class ObjectTable(Box):
    """`rows` has every figure in full. The most filled objects are shown first."""

    def __init__(self, save: PushButton) -> None:
        super().__init__(save, visible=False)
        self.rows: list[dict[str, Any]] = []
        cells: Any = TextTable("Object", "Filled", "Integrated", "Mean")
        self.save, self.cells = save, cells
        self.cells.verticalHeader().hide()
        self.cells.setFixedHeight(190)
        self.native.layout().insertWidget(0, self.cells)

    def show_rows(self, rows: list[dict[str, Any]]) -> None:
        self.rows, self.visible = rows, bool(rows)
        shown = sorted(rows, key=lambda one: -one["filled_share"])[:_MOST_ROWS]
        has_channels = len({one["channel"] for one in rows}) > 1
        self.cells.setRowCount(len(shown))
        for line, one in enumerate(shown):
            name = f"{one['label']}" + f" {one['channel']}" * has_channels
            texts = name, f"{one['filled_share']:.1%}", _figure(one, "sum"), _figure(one, "mean")
            self.cells.set_row(line, *texts)
        self.cells.resizeRowsToContents()


def _figure(measured: dict[str, Any], name: str) -> str:
    values = (measured[name + end] for end in ("", "_low", "_high"))
    value, low, high = (format(x, ",.0f" if abs(x) >= 1000 else ".4g") for x in values)
    return value + f"\n{low} to {high}" * (measured["filled_share"] > 0)


def _drawn(job: Restoration, seed: int) -> tuple[Any, np.ndarray]:
    """The draws, and the pixels that they fill, on the window's own axes."""
    from napari_kreg.analysis import draws  # slow to import

    image = job.selection.loaded("Drawing fills")
    marks = job.marks(image)
    if not (missing := job.missing(image, marks)).any():
        raise ValueError("Nothing is marked, so there is nothing to fill: paint a mask first.")
    colours, mask, keywords = job.analysis_inputs(image, marks)
    with progress.part(0, 0.8):
        return draws(colours, mask, seed=seed, **keywords), missing


def _plausible_fills(job: Restoration, seed: int) -> list[MakeLayer]:
    """A hidden layer for each source, whose first axis runs over the draws."""
    selection, placement = job.selection, with_first_axis(job.placement, "fill")
    with progress.part(0, 0.7):
        drawn, _ = _drawn(job, seed)
    with progress.part(0.7, 1):
        drawn = prepared(drawn, (slice(None), *job.view_in_result()))
    stacks, suffix = selection.split(drawn, axis=1), "plausible fills (synthetic)"
    details = [{"synthetic": True, "seed": seed}] * len(stacks)
    return like_sources(selection, stacks, placement, suffix, "draws", details, visible=False)


def _measured(
    job: Restoration, seed: int, labels: Callable[[Window], np.ndarray]
) -> list[dict[str, Any]]:
    """The rows of `analysis.measure`, with the channels by name."""
    from napari_kreg.analysis import measure

    selection = job.selection
    if not (objects := labels(selection.window)).any():
        raise ValueError("That Labels layer has no object on this image: choose another.")
    drawn, missing = _drawn(job, seed)
    objects, missing = (
        np.broadcast_to(one[..., None] if selection.rgb else one, drawn.shape[1:])
        for one in (objects, missing)
    )
    table = measure(drawn, objects, mask=missing, channel_axis=selection.axes()["channel_axis"])
    table["channel"] = np.array(selection.channel_names)[table["channel"]]
    lines = zip(*(column.tolist() for column in table.values()), strict=True)
    return [dict(zip(table, line, strict=True)) for line in lines]
