import numpy as np
import pytest
from scipy import ndimage

from napari_kreg import files, psf
from napari_kreg.cli import main
from napari_kreg.image.model import calibrated


@pytest.mark.parametrize(
    ("modality", "warns"), [("NearFieldScanningOpticalMicroscopy", 1), ("WideField", 0)]
)
def test_a_modality_without_a_model_is_named_by_both(
    viewer, open_panel, run, scene, tmp_path, capsys, modality, warns
):
    optics = files.Optics(na=1.0, emission_nm=(520.0,), modality=modality)
    axes = tuple(calibrated(name, 0.15, "µm", None) for name in "YX")
    path = tmp_path / "in.ome.tif"
    files.write_image(files.ImageFile(np.float32(scene), axes, optics=optics), path)
    assert main(["deblur", str(path), "--quality=fast", "-o", str(tmp_path / "out.tif")]) == 0
    viewer.open(path, plugin="napari-kreg")
    panel = open_panel("Deblur")
    run(panel)
    for said in (capsys.readouterr().err, panel.status.value):
        assert said.count(f"taken by {modality}") == warns


def both(viewer, open_panel, press, tmp_path, pixels, optics, *flags):
    """The command's output, and the panel with its result, for a file of two channels."""
    axes = (files.Axis("C"), *(calibrated(name, 0.08, "µm", None) for name in "YX"))
    path, out = tmp_path / "in.ome.tif", tmp_path / "out.tif"
    files.write_image(files.ImageFile(np.float32(pixels), axes, optics=optics), path)
    assert main(["deblur", str(path), "--quality=fast", "-o", str(out), *flags]) == 0
    viewer.open(path, plugin="napari-kreg")
    panel = open_panel("Deblur")
    shown = [layer.data for layer in press(panel)]
    return files.read_image(out).data, panel, np.stack(shown)


def test_both_use_the_pinhole_and_copy_transmitted_light(
    viewer, open_panel, press, scene, tmp_path, capsys
):
    optics = files.Optics(
        1.4, 1.518, True, (None, 520.0), (488.0, 488.0), "LaserScanningConfocalMicroscopy",
        pinhole_airy=(2.0, 2.0), transmitted=(True, False),
    )  # fmt: skip
    written, panel, shown = both(viewer, open_panel, press, tmp_path, [scene, scene], optics)
    np.testing.assert_array_equal(written, shown)
    np.testing.assert_array_equal(written[0], np.float32(scene))
    assert panel.recipe().psf[1].pinhole == 2
    for said in (capsys.readouterr().err, panel.status.value):
        assert "Channel 1 is transmitted light" in said


def test_both_estimate_each_channels_psf_and_say_what_they_found(
    viewer, open_panel, press, tmp_path, capsys
):
    rng = np.random.default_rng(0)
    points = 3e4 * (rng.random((96, 96)) < 0.02)
    pixels = [rng.poisson(ndimage.gaussian_filter(points, sigma) + 10) for sigma in (1.2, 2.2)]
    written, panel, shown = both(
        viewer, open_panel, press, tmp_path, pixels, files.Optics(), "--estimate-psf"
    )
    assert panel.psf.value == "estimate"
    np.testing.assert_array_equal(written, shown)
    for said in (capsys.readouterr().out, panel.details.value):
        assert "in channel 1 a" in said and "pixels wide" in said
    narrow, wide = (psf.widths(layer.data)[0] for layer in press(panel, panel.show_psf))
    assert wide > 1.4 * narrow


def test_the_form_offers_what_each_microscope_needs(viewer, open_panel, scene):
    viewer.add_image(scene, scale=(0.5, 0.5), units="um")
    panel = open_panel("Deblur")
    form, panel.psf.value = panel._psf.optics, "optics"
    assert "too coarse" in panel._psf.advice.value
    assert not (form.pinhole.visible or form.start_depth.visible)
    form.modality.value, form.sample_index.value = "spinning-disc", "1.33"
    form.pinhole.value, form.start_depth.value = "1.5", "20"
    assert form.pinhole.visible and form.start_depth.visible and not form.sheet.visible
    own = panel.recipe().psf
    assert (own.modality, own.pinhole, own.depth_um) == ("spinning-disc", 1.5, 20)
