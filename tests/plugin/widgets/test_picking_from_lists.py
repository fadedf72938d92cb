"""Picks made as a user makes them, which Qt reports in another order than a script's."""

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QComboBox

import napari_kreg as kreg

PANELS = ["Inpaint", "Denoise", "Deblur", "Super-resolve", "Destripe", "Degrade", "Compare"]


def pick(box, text):
    box.showPopup()
    box.view().setCurrentIndex(box.model().index(box.findText(text), 0))
    QTest.keyClick(box.view(), Qt.Key.Key_Return)
    QApplication.processEvents()


@pytest.fixture
def layers(viewer, scene, hole):
    viewer.add_image(scene, name="first")
    viewer.add_image(scene[::-1].copy(), name="second")
    viewer.add_image(kreg.psf.gaussian((2, 2)), name="PSF")
    viewer.add_labels(hole, name="mask")
    viewer.add_labels(np.roll(hole, 9, axis=0), name="other mask")


@pytest.mark.parametrize("name", PANELS)
def test_the_first_pick_from_any_list_stays(layers, open_panel, name):
    panel, picked, shown = open_panel(name), [], []
    # Backwards, so that the pick of an image does not rearrange the lists still to come.
    for box in reversed(panel.native.findChildren(QComboBox)):
        others = [box.itemText(i) for i in range(box.count()) if i != box.currentIndex()]
        if others and box.isEnabled():
            pick(box, others[-1])
            picked.append(others[-1])
            shown.append(box.currentText())
    assert picked and shown == picked


def test_a_picked_blur_is_the_one_that_is_used(viewer, layers, open_panel):
    panel = open_panel("Deblur")
    assert panel.psf.value is viewer.layers["PSF"]
    pick(panel.psf.native, "Gaussian")
    viewer.add_image(kreg.psf.gaussian((1, 1)), name="another PSF")
    assert panel.recipe().psf.width == (1.5,)


def test_a_mask_can_be_declined(layers, open_panel):
    panel = open_panel("Inpaint")
    assert panel.mask.value is not None
    pick(panel.mask.native, "None")
    assert panel.mask.value is None
