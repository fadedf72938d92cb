import numpy as np
import pytest
import tifffile
from references import noisy, scene

import napari_kreg as kreg
from napari_kreg.cli import main
from napari_kreg.recipe import Recipe
from napari_kreg.runtime import advice

SERIES = np.stack([noisy(scene((40, 40)), 0.1, seed) for seed in range(5)])


@pytest.mark.parametrize(
    ("axes", "given"), [("TYX", "T"), ("TYX", "0"), ("QYX", "0"), ("QYX", "T")]
)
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


@pytest.mark.parametrize(
    ("pixels", "command", "said"),
    [
        (np.stack([SERIES] * 2), "denoise --time-axis T", "name the axes with --axes"),
        (SERIES[0], "denoise --time-axis T", "name the axes with --axes"),
        (SERIES[0], "destripe --along Z", "name the axes with --axes"),
        (SERIES, "denoise --time-axis 5", "--time-axis is 5"),
        (SERIES[0], "denoise --time-axis 0", "Beside --time-axis"),
        (SERIES[0], "destripe --along 7", "--along is 7"),
    ],
)
def test_an_axis_that_a_plain_file_lacks_is_refused_in_the_commands_words(
    tmp_path, monkeypatch, capsys, pixels, command, said
):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", pixels)
    assert main(f"{command} in.tif -o out.tif".split()) == 1
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(
    ("door", "said"), [("python", "xarray"), ("command", "--axes"), ("panel", "axis labels")]
)
def test_a_recipe_that_finds_no_time_says_how_each_door_names_it(tmp_path, door, said):
    tifffile.imwrite(tmp_path / "z.tif", SERIES, metadata={"axes": "ZYX"})
    with advice.door(door), pytest.raises(ValueError, match=said):
        Recipe(task="denoise", time_axis="T").run(tmp_path / "z.tif")


def test_one_axis_is_not_both_time_and_channels(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", SERIES)
    assert (
        main(["denoise", "in.tif", "--time-axis", "0", "--channel-axis", "0", "-o", "out.tif"]) == 2
    )
    assert "name two axes" in capsys.readouterr().err
