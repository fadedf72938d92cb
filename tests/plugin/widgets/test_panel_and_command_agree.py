import numpy as np
import pytest

from napari_kreg import files
from napari_kreg.cli import main
from napari_kreg.files.image import calibrated


@pytest.mark.parametrize(("modality", "warns"), [("MultiPhotonMicroscopy", 1), ("WideField", 0)])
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
