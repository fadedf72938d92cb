import numpy as np
import pytest
from npe2 import PluginManifest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractSpinBox, QCheckBox, QComboBox, QLineEdit, QScrollArea

from napari_kreg.plugin.layers import screen
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.plugin.widgets.demo import open_demo
from napari_kreg.plugin.widgets.fields import Section

PANELS = ["Restore", "Inpaint", "Denoise", "Deblur", "Super-resolve", "Destripe", "Degrade"]


def test_every_panel_is_in_a_layers_menu():
    manifest = PluginManifest.from_distribution("napari-kreg")
    manifest.validate_imports()
    contributions = manifest.contributions
    assert {widget.display_name for widget in contributions.widgets} == {*PANELS, "Compare"}
    assert [x.display_name for x in contributions.widgets[:3]] == ["Restore", "Inpaint", "Compare"]
    in_menus = {item.command for items in contributions.menus.values() for item in items}
    assert in_menus == {widget.command for widget in contributions.widgets}


@pytest.mark.parametrize(
    ("sample", "name", "mask", "psf"),
    [
        ("scratched_cell", "Inpaint", "scratches", None),
        ("dusty_tissue", "Inpaint", "dust and hair", None),
        ("faulty_camera", "Inpaint", None, None),
        ("blurred_tissue", "Deblur", None, "PSF"),
        ("striped_cell", "Destripe", None, None),
        ("coarse_text", "Super-resolve", None, None),
    ],
)
def test_a_sample_is_ready_to_run(viewer, open_panel, sample, name, mask, psf):
    panel = open_panel(name)
    viewer.add_image(np.zeros((512, 512)))
    viewer.add_labels(np.zeros((512, 512), int))
    image, *_ = viewer.open_sample("napari-kreg", sample)
    assert panel.image.value is image
    assert getattr(panel.mask.value, "name", None) == mask
    assert psf is None or panel.psf.value.name == psf


def test_the_shapes_cover_the_dust(viewer):
    from skimage import data

    image, shapes = viewer.open_sample("napari-kreg", "dusty_tissue")
    damage = (image.data != data.immunohistochemistry()).any(axis=-1)
    assert damage.any() and LayerMask.of(shapes, image).render()[damage].all()


def test_the_first_click_in_the_demo_removes_a_hair(viewer, settled):
    open_demo(viewer)
    (panel,) = viewer.window.dock_widgets.values()
    assert "Click on a hair" in panel.status.value
    canvas, camera = viewer.window._qt_viewer.canvas.native, screen.camera(viewer)
    assert 400 < 512 * camera.zoom <= min(canvas.width(), canvas.height())
    down, across = np.subtract((319, 413), camera.center[-2:]) * camera.zoom
    on_hair = canvas.rect().center() + QPoint(round(across), round(down))
    QTest.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=on_hair)
    around = np.s_[280:340, 230:450]
    assert panel.image.value.data[around].max(axis=-1).min() < 20
    assert settled(panel).data[around].max(axis=-1).min() > 60


@pytest.mark.parametrize("name", PANELS)
def test_an_empty_viewer_gets_a_helpful_line(open_panel, press, name):
    panel = open_panel(name)
    assert "Open an image" in panel._hint.value
    assert press(panel) == [] and "Open an image" in panel.status.value


@pytest.mark.parametrize("name", PANELS)
def test_every_field_has_a_tooltip_and_fits_the_width(viewer, open_panel, qtbot, name):
    viewer.add_image(np.zeros((2, 3, 8, 8)), name="a very long name " * 9, axis_labels=list("tcyx"))
    panel = open_panel(name)
    if hasattr(panel, "psf"):
        panel.psf.value = viewer.add_image(np.ones((3, 3))) if name == "Deblur" else "gaussian"
    for native in panel.native.findChildren(type(panel.native)):
        if isinstance(section := getattr(native, "_magic_widget", None), Section):
            section.unfold()
    qtbot.wait(20)
    area = panel.native.findChild(QScrollArea)
    needed = area.widget().minimumSizeHint().width() + area.verticalScrollBar().sizeHint().width()
    assert needed <= area.minimumWidth() < 420
    for kind in (QComboBox, QCheckBox, QLineEdit, QAbstractSpinBox):
        fields = [f for f in panel.native.findChildren(kind) if hasattr(f, "_magic_widget")]
        assert all(field.toolTip() for field in fields)


def test_a_choice_survives_renaming_and_reordering(viewer, open_panel, scene):
    first, second = viewer.add_image(scene), viewer.add_image(scene)
    panel = open_panel("Inpaint")
    assert panel.image.value is second
    panel.image.value = first
    first.name = "renamed"
    viewer.layers.move(1, 0)
    viewer.add_image(scene)
    assert panel.image.value is first and panel.image.current_choice == "renamed"
    viewer.layers.remove(first)
    assert panel.image.value in viewer.layers


def test_the_form_follows_a_choice_of_none(viewer, open_panel, scene, hole):
    viewer.add_image(scene)
    viewer.add_labels(hole)
    panel = open_panel("Inpaint")
    assert panel._hint.value == ""
    panel.mask.value = None
    assert "Press New" in panel._hint.value


def test_the_selected_layer_is_preselected(viewer, open_panel, scene):
    first, _ = viewer.add_image(scene), viewer.add_image(scene)
    viewer.layers.selection.active = first
    assert open_panel("Deblur").image.value is first
