from dataclasses import replace

import numpy as np
import pytest

from napari_kreg import files
from napari_kreg.cli import main
from napari_kreg.image.model import calibrated
from napari_kreg.recipe import OpticsPSF, Recipe

LENS = files.Optics(1.2, 1.333, True, (520.0,), (488.0,), "LaserScanningConfocalMicroscopy")


@pytest.fixture
def deblur(tmp_path, capsys):
    def run(flags="", optics=LENS, names="YX", code=0):
        axes = tuple(calibrated(name, None if name == "Z" else 0.08, "µm") for name in names)
        pixels = np.random.default_rng(0).poisson(50, (4, 24, 24)[-len(names) :]).astype("u2")
        source, out = tmp_path / "in.ome.tif", tmp_path / "out.ome.tif"
        files.write_image(files.ImageFile(pixels, axes, optics=optics), source, overwrite=True)
        words = ["deblur", str(source), "-o", str(out), "--quality=fast", "--overwrite"]
        assert main([*words, *flags.split()]) == code
        said = " ".join(capsys.readouterr())
        return said if code else (files.read_record(out)["recipe"]["psf"], said)

    return run


def test_a_confocal_has_one_airy_unit_unless_stated(deblur):
    psf, said = deblur()
    assert "pinhole of 1 AU assumed" in said
    assert OpticsPSF(**psf).arguments().get("pinhole", 1) == 1 and psf["excitation_nm"] == 488
    assert deblur(optics=replace(LENS, pinhole_airy=(3.0,)))[0]["pinhole"] == 3
    assert deblur("--pinhole 2", replace(LENS, pinhole_airy=(3.0,)))[0]["pinhole"] == 2


def test_the_flags_reach_the_recipe(deblur):
    psf, _ = deblur("--modality light-sheet --sheet-thickness 2 --sample-index 1.4 --depth 9")
    keys = ("modality", "sheet_thickness_um", "sample_index", "depth_um")
    assert [psf[key] for key in keys] == ["light-sheet", 2, 1.4, 9]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--modality widefield --pinhole 1", "pinhole goes with"),
        ("--confocal --modality two-photon", "contradicts"),
        ("--depth 5", "--sample-index"),
        ("--estimate-psf --sigma 1", "keep one"),
    ],
)
def test_flags_that_do_not_go_together(deblur, flags, words):
    assert words in deblur(flags, code=2)


def test_a_file_without_optics_is_offered_the_estimate(deblur):
    assert "--estimate-psf" in deblur(optics=files.Optics(), code=2)
    psf, said = deblur("--estimate-psf", files.Optics())
    assert psf == {"kind": "estimated"} and "cannot tell" in said


def test_processed_and_sted_files_are_named(deblur):
    assert "Airyscan" in deblur("--sigma 1", replace(LENS, processed="Airyscan processing"))[1]
    assert "STED" in deblur(optics=replace(LENS, modality="STED"))[1]


def test_an_unknown_z_step_is_not_taken_for_the_pixel_size_in_silence(deblur):
    assert "z step is not known" in deblur("--sigma 1 --volume", names="ZYX")[1]
    assert "z step is not known" in deblur("--volume --spacing 0.08", names="ZYX")[1]
    assert "z step is not known" not in deblur("--sigma 0.5,1,1", names="ZYX")[1]


def test_a_released_recipes_confocal_keeps_its_closed_pinhole_and_its_keys():
    entries = {"kind": "optics", "na": 1.2, "wavelength_nm": 520, "confocal": True}
    recipe = Recipe(task="deblur", psf=entries)
    assert recipe.psf.arguments()["pinhole"] == 0
    assert recipe.to_dict()["psf"] == entries
