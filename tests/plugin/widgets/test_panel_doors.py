"""The panels give the pixels of the other doors."""

import numpy as np
import pytest
from doors import REQUESTS, SIZES, by_hand, exposure, marks

import napari_kreg as kreg
from napari_kreg.options import TASKS


def add(adder, array, **more):
    sizes = [float(array[dim][1]) if dim in SIZES else 1 for dim in array.dims]
    units = ["um" if dim in SIZES else "pixel" for dim in array.dims]
    return adder(array.values, scale=sizes, units=units, axis_labels=array.dims, **more)


# In a viewer, layers line up as they lie on each other, and a PSF layer has no channels.
@pytest.mark.parametrize("name", [name for name in REQUESTS if "each channel" not in name])
def test_a_panel_gives_the_same_pixels(viewer, open_panel, run, name):
    request = REQUESTS[name]
    image = add(viewer.add_image, request.image, rgb=False)
    panel = open_panel(TASKS[request.task].title)
    panel.image.value = image
    for role, other in request.others.items():
        if role == "psf":
            panel.psf.value = add(viewer.add_image, other, name="psf")
            continue
        lined_up = other.broadcast_like(request.image.isel(C=0, missing_dims="ignore"))
        lined_up = lined_up.transpose(*request.image.dims, missing_dims="ignore").copy()
        field = panel.mask if role == "mask" else panel._expert.guide
        field.value = add(viewer.add_labels if role == "mask" else viewer.add_image, lined_up)
    panel.scope.value = "volume" if request.is_volume else "each plane"
    panel.use_frames.value = request.time_axis is not None
    np.testing.assert_allclose(run(panel).data, by_hand(request), atol=1e-3)


def test_a_panel_knows_what_another_has_filled(viewer, open_panel, run):
    image, mask = exposure("YX"), marks("YX")
    add(viewer.add_image, image)
    panel = open_panel("Inpaint")
    panel.mask.value = add(viewer.add_labels, mask)
    filled, panel = run(panel), open_panel("Denoise")
    panel.image.value = filled
    expected = kreg.denoise(kreg.inpaint(image, mask, quality="fast"), quality="fast").image
    np.testing.assert_array_equal(run(panel).data, expected)
