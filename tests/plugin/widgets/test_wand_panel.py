import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtOpenGLWidgets import QOpenGLWidget
from qtpy.QtTest import QTest

from napari_kreg import analysis

SPECKS = [(24, 24), (48, 48), (72, 30)]
LEFT = Qt.MouseButton.LeftButton


@pytest.fixture
def specked():
    """Three dark specks, of which one is in the middle, and a nucleus that looks like them."""
    rows, columns = np.indices((96, 96))
    image = np.random.default_rng(0).normal(200, 1, rows.shape)
    for row, column in [*SPECKS, (30, 75)]:
        image -= 180 / (1 + np.exp(4 * (np.hypot(rows - row, columns - column) - 4)))
    return image.astype(np.float32)


@pytest.fixture
def click(qtbot):
    def click(panel, *position, exclude=False):
        panel.guarded(lambda: panel._wand.click(position, exclude=exclude))()
        qtbot.waitUntil(lambda: not panel.busy, timeout=600_000)
        return panel.mask.value and np.array(panel.mask.value.data) > 0

    return click


@pytest.mark.parametrize("name", ["Inpaint", "Restore"])
def test_a_click_heals_a_speck_and_a_drag_pans(viewer, open_panel, settled, qtbot, specked, name):
    viewer.add_image(specked, scale=(2, 2), translate=(7, -30))
    panel = open_panel(name)
    panel.wand.native.click()
    mask, canvas = panel.mask.value, panel.native.window().findChild(QOpenGLWidget)
    settled(panel)
    viewer.reset_view()
    qtbot.wait(50)
    middle = canvas.rect().center()
    QTest.mouseClick(canvas, LEFT, pos=middle)
    healed = settled(panel).data
    assert np.array_equal(mask.data > 0, analysis.select(specked, [(48, 48)]))
    assert healed[48, 48] > 180 and healed[24, 24] < 100 and mask.contour

    marked, said = mask.data.copy(), panel.status.value
    QTest.mousePress(canvas, LEFT, pos=middle)
    QTest.mouseMove(canvas, middle + QPoint(30, 0))
    qtbot.wait(50)
    QTest.mouseRelease(canvas, LEFT, pos=middle + QPoint(30, 0))
    settled(panel)
    assert np.array_equal(mask.data, marked) and panel.status.value == said
    mask.mode = "paint"
    assert not panel.wand.value


def test_alike_not_this_looser_and_undo(viewer, open_panel, press, click, qtbot, specked):
    viewer.add_image(specked)
    panel = open_panel("Inpaint")
    panel._mask.new.native.click()
    mask = panel.mask.value
    mask.paint((90, 90), 1)
    painted = mask.data > 0
    one = click(panel, 48, 48)
    press(panel, panel.select_alike)
    every = mask.data > 0
    assert np.array_equal(every, painted | analysis.select(specked, [(48, 48)], alike=True))
    assert all(every[place] for place in [*SPECKS, (30, 75)])
    refined = click(panel, 30, 75, exclude=True)
    assert all(refined[place] for place in SPECKS) and not refined[30, 75]
    panel._wand.looseness.value = 10
    qtbot.waitUntil(lambda: not panel.busy, timeout=600_000)
    assert mask.data.sum() > refined.sum() and mask.data[painted].all()

    for expected in (refined, every, one):
        mask.undo()
        assert np.array_equal(mask.data, expected) and panel._wand.looseness.value == 0
    assert panel._wand.step() is None
    mask.redo()
    assert panel._wand.step() is not None
    mask.undo()
    two = click(panel, 24, 24)  # what was undone stays undone
    assert two[24, 24] and two[48, 48] and not two[72, 30]


@pytest.mark.parametrize(("scope", "planes"), [("this plane", [1]), ("each plane", [0, 1, 2])])
@pytest.mark.parametrize("channels", ["rgba", "axis", "layers"])
def test_all_alike_follows_the_scope(
    viewer, open_panel, press, click, specked, scope, planes, channels
):
    stack = np.stack([specked] * 3).astype(np.uint8)
    if channels == "rgba":
        viewer.add_image(np.stack([stack] * 3 + [np.full_like(stack, 255)], -1), rgb=True)
    elif channels == "axis":
        viewer.add_image(np.stack([stack] * 2), axis_labels=tuple("ctyx"))
    else:
        viewer.add_image(np.stack([stack] * 2), channel_axis=0)
    viewer.dims.set_point(-3, 1)
    panel = open_panel("Inpaint")
    panel.scope.value = scope
    marks = click(panel, *viewer.dims.point[:-2], 48, 48)
    assert marks[..., 1, 48, 48].all() and not marks[..., 0, :, :].any()
    press(panel, panel.select_alike)
    for marks in np.reshape(panel.mask.value.data, (-1, 3, 96, 96)):
        assert np.flatnonzero(marks[:, 24, 24]).tolist() == planes


@pytest.mark.parametrize(
    ("place", "exclude", "words"),
    [
        ((-9, 20), False, "outside"),
        ((70, 75), False, "does not stand out"),
        ((90, 5), False, "NaN"),
        ((48, 48), True, "Nothing is selected yet"),
    ],
)
def test_a_bad_click_gets_a_sentence(viewer, open_panel, click, specked, place, exclude, words):
    specked[90, 5] = np.nan
    viewer.add_image(specked)
    panel = open_panel("Inpaint")
    panel.wand.native.click()
    assert not click(panel, *place, exclude=exclude).any() and words in panel.status.value
    assert click(panel, 48, 48)[48, 48]


def test_the_wand_is_in_one_panel_and_adds_to_shapes(viewer, open_panel, click, run, specked):
    viewer.add_image(specked)
    viewer.add_shapes([[(15, 15), (33, 33)]], name="dust")
    listeners = len(viewer.mouse_drag_callbacks)
    other, panel = open_panel("Restore"), open_panel("Inpaint")
    panel.wand.native.click()
    click(panel, 48, 48)
    result = run(panel).data
    assert result[24, 24] > 180 and result[48, 48] > 180
    other.wand.native.click()
    assert other.wand.value and not panel.wand.value
    viewer.window.remove_dock_widget(other.native)
    assert len(viewer.mouse_drag_callbacks) == listeners
