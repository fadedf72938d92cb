import numpy as np
import pytest
import tifffile
from references import noisy, scene

import napari_kreg as kreg
from napari_kreg.cli import main

SERIES = np.stack([noisy(scene((40, 40)), 0.1, seed) for seed in range(5)])


@pytest.mark.parametrize(("axes", "given"), [("TYX", "T"), ("TYX", "0"), ("QYX", "0")])
def test_the_time_axis_goes_by_letter_or_number_and_its_recipe_fits_other_files(
    tmp_path, monkeypatch, axes, given
):
    monkeypatch.chdir(tmp_path)
    flags = f"--time-axis {given} --quality fast"
    tifffile.imwrite("in.tif", SERIES, metadata={"axes": axes})
    tifffile.imwrite("other.ome.tif", SERIES[:, None], metadata={"axes": "TCYX"})
    assert main(f"denoise in.tif {flags} --save-recipe r.json -o a.tif".split()) == 0
    assert main(["denoise", "other.ome.tif", "--recipe", "r.json", "-o", "b.ome.tif"]) == 0
    expected = kreg.denoise(SERIES, time_axis=0, quality="fast").image
    for name in ("a.tif", "b.ome.tif"):
        np.testing.assert_array_equal(tifffile.imread(name).squeeze(), expected)


def test_a_file_without_time_is_refused(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "z.tif", SERIES, metadata={"axes": "ZYX"})
    assert (
        main(["denoise", str(tmp_path / "z.tif"), "--time-axis=T", "-o", str(tmp_path / "out.tif")])
        == 1
    )
    assert "--time-axis T names no axis" in capsys.readouterr().err
