import csv

import numpy as np
import pytest
from qtpy.QtWidgets import QFileDialog

from napari_kreg import analysis


@pytest.fixture
def noisy(scene):
    return scene + np.random.default_rng(1).normal(0, 20, scene.shape).astype(np.float32)


@pytest.fixture
def cells(hole):
    labels = np.zeros(hole.shape, int)
    labels[16:28, 8:20], labels[35:45, 30:40] = 3, 7
    return labels


@pytest.mark.parametrize("name", ["Inpaint", "Restore"])
def test_a_natural_fill_is_seeded_and_called_synthetic(
    viewer, open_panel, press, run, settled, noisy, hole, name
):
    viewer.add_image(noisy, name="cells")
    viewer.add_labels(hole, name="damage")
    panel = open_panel(name)
    for task, tick in getattr(panel, "steps", {}).items():
        tick.value = task != "inpaint"
        tick.value = task == "inpaint"
    smooth = run(panel)
    assert smooth.name == "cells inpainted" and panel.another.native.isHidden()
    panel.fill.value = True
    (natural,) = press(panel, panel.another)
    first = natural.data.copy()
    assert "synthetic" in natural.name and smooth in viewer.layers
    assert np.array_equal(first != smooth.data, hole)
    assert press(panel, panel.another) == [] and panel.seed.value == 2
    assert np.array_equal(natural.data != first, hole)
    panel.seed.value = 1
    assert np.array_equal(run(panel).data, first)
    panel.preview.value = True
    assert "synthetic" in settled(panel).name
    panel.fill.value = False
    assert "synthetic" not in settled(panel).name
    (updated,) = press(panel, panel.rerun)
    assert "synthetic" not in updated.name and np.array_equal(updated.data, smooth.data)


def test_plausible_fills_are_one_layer_with_a_slider(viewer, open_panel, press, run, noisy, hole):
    image = viewer.add_image(noisy, scale=(2, 3), blending="additive")
    panel = open_panel("Inpaint")
    assert press(panel, panel.show_fills) == [] and "Nothing is marked" in panel.status.value
    viewer.add_labels(hole, name="damage", scale=(2, 3))
    (fills,) = press(panel, panel.show_fills)
    assert "synthetic" in fills.name and fills.visible and not image.visible
    assert np.array_equal(fills.data, analysis.draws(noisy, hole, quality="fast", spacing=(2, 3)))
    assert tuple(fills.scale) == (1, 2, 3) and viewer.dims.nsteps[0] == 20
    assert press(panel, panel.show_fills) == [] and panel.image.value is image
    image.blending = "translucent"
    result = run(panel)
    assert result.data.shape == noisy.shape and not fills.visible
    press(panel, panel.show_fills)
    assert fills.visible and not result.visible


@pytest.mark.parametrize("kind", ["grey", "colour", "layers"])
def test_objects_get_intervals_and_a_file(
    viewer, open_panel, press, noisy, hole, cells, kind, tmp_path, monkeypatch
):
    pixels, axis = noisy, {}
    if kind == "colour":
        pixels, axis = (np.dstack([noisy] * 3) / [4, 5, 6]).astype(np.uint8), {"channel_axis": -1}
    if kind == "layers":
        pixels, axis = np.stack([noisy, 2 * noisy]), {"channel_axis": 0}
    viewer.add_image(pixels, **axis if kind == "layers" else {})
    viewer.add_labels(hole, name="damage")
    objects = viewer.add_labels(cells, name="=1+1")
    panel = open_panel("Inpaint")
    panel.image.value = viewer.layers[0]
    assert panel.objects.value is objects and press(panel, panel.measure) == []
    drawn = analysis.draws(pixels, hole, quality="fast", **axis)
    expected = analysis.measure(drawn, cells, mask=hole, **axis)
    assert panel.table.cells.rowCount() == len(expected["label"]), panel.status.value
    assert " to " in panel.table.cells.item(0, 2).text()

    path = tmp_path / "table.csv"
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
    panel.table.save.native.click()
    rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    assert rows[0]["objects"] == "'=1+1" and float(rows[0]["filled_share"]) == 40 / 144
    for name in expected.keys() - {"channel"}:
        assert [float(row[name]) for row in rows] == pytest.approx(expected[name])
    assert kind != "colour" or rows[1]["channel"] == "green"
    viewer.layers.remove(objects)
    assert panel.table.rows == []
