"""The command says what it takes from a file, and what it leaves out."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from napari_kreg.cli import main
from napari_kreg.cli.parser import build_parser
from napari_kreg.files import ImageFile, Optics, read_image, write_image
from napari_kreg.image import Axis

GREY = np.random.default_rng(0).integers(1, 200, (24, 24), dtype=np.uint8)
TAKEN = ImageFile(
    np.stack([GREY, GREY.T]),
    (Axis("C"), Axis("Y", 0.1, "micrometer"), Axis("X", 0.1, "micrometer")),
    optics=Optics(1.2, 1.333, True, (461.0, 525.0)),
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()


def psf_of(name):
    return read_image(Path(name)).record["recipe"]["psf"]


def test_each_file_gets_the_psf_of_its_own_optics(capsys):
    write_image(TAKEN, Path("raw/a.ome.tif"))
    write_image(replace(TAKEN, optics=replace(TAKEN.optics, na=0.8)), Path("raw/b.ome.tif"))
    assert main(["deblur", "raw", "-o", "out", "--quality", "fast"]) == 0
    said = "NA 1.2, emission 461/525 nm, immersion index 1.333, confocal"
    assert said in capsys.readouterr().out
    assert [psf_of(f"out/{name}.ome.tif")["1"]["na"] for name in "ab"] == [1.2, 0.8]
    assert main(["info", "out/a.ome.tif"]) == 0
    assert said in capsys.readouterr().out
    assert main(["deblur", "raw", "-o", "out", "--quality", "fast", "--save-recipe", "r.json"]) == 0
    assert main(["deblur", "raw/b.ome.tif", "-o", "again.tif", "--recipe", "r.json"]) == 0
    assert psf_of("again.tif")["1"]["na"] == 0.8


def test_flags_override_single_entries_of_the_optics():
    write_image(TAKEN, Path("a.ome.tif"))
    flags = ["--wavelength", "600", "--no-confocal", "--quality", "fast"]
    assert main(["deblur", "a.ome.tif", "-o", "b.tif", *flags]) == 0
    psf = psf_of("b.tif")
    assert (psf["na"], psf["wavelength_nm"], psf["confocal"]) == (1.2, 600, False)


def test_a_batch_names_what_it_passes_over(capsys):
    Image.fromarray(GREY).save("raw/a.jpg")
    Path("raw/b.oib").write_bytes(b"")
    Path("raw/day 2").mkdir()
    assert main(["find-defects", "raw", "-o", "out"]) == 0
    assert "b.oib, day 2/" in capsys.readouterr().err
    assert [path.name for path in Path("out").iterdir()] == ["a.tif"]


def test_a_folder_of_planes_is_one_stack_and_is_guarded():
    for z in range(11):
        tifffile.imwrite(f"raw/slice_{z}.tif", GREY + z)
    command = ["inpaint", "raw", "--stack", "--overwrite", "-o"]
    assert main([*command, "out.tif"]) == 0
    assert tifffile.imread("out.tif")[:, 0, 0].tolist() == [GREY[0, 0] + z for z in range(11)]
    assert main([*command, "raw/slice_3.tif"]) == 2


@pytest.mark.parametrize(
    "flags", ["--sigma 1 --sigma 2", "--mask a --mask b", "--volume --no-volume", "-o c.tif"]
)
def test_a_flag_that_contradicts_itself_is_refused(flags, capsys):
    assert main(["deblur", "a.tif", "-o", "b.tif", *flags.split()]) == 2
    assert "given twice" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    ["--nodata 0 --nodata -1e30", "--nodata 0,-1e30", "--nodata 0 -1e30", "--nodata=0,-1e30"],
)
def test_nodata_takes_several_values(flags):
    words = ["find-defects", *flags.split(), "a.tif", "-o", "b.tif", "-o", "b.tif"]
    arguments = build_parser().parse_args(words)
    assert (arguments.nodata, arguments.inputs) == ([0, -1e30], ["a.tif"])


def test_deblurred_rgb_opens_in_imagej():
    Image.fromarray(np.dstack([GREY] * 3)).save("a.png")
    assert main(["deblur", "a.png", "--sigma", "1", "--quality", "fast", "-o", "b.tif"]) == 0
    with tifffile.TiffFile("b.tif") as tif:
        assert (tif.series[0].axes, tif.imagej_metadata["mode"]) == ("CYX", "composite")


@pytest.mark.parametrize("along", ["Y", "y", "0", "-3"])
def test_stripes_run_along_an_axis_of_the_file(along):
    write_image(ImageFile(GREY[..., None], tuple(map(Axis, "YXZ"))), Path("a.npy"))
    assert main(["destripe", "a.npy", "--along", along, "-o", "b.npy"]) == 0
    assert read_image(Path("b.npy")).record["recipe"]["along"] == -2


def test_files_of_one_pixel_size_share_an_estimated_psf():
    rng = np.random.default_rng(0)
    for name, pixel in {"a": 0.1, "b": 0.1, "c": 0.1, "d": 0.2}.items():
        light = ndimage.gaussian_filter(1e5 * (rng.random((64, 64)) < 0.01), 0.2 / pixel)
        axes = tuple(Axis(letter, pixel, "micrometer") for letter in "YX")
        write_image(ImageFile(rng.poisson(10 + light).astype("u2"), axes), Path(f"raw/{name}.tif"))
    assert main(["deblur", "raw", "--estimate-psf", "--quality", "fast", "-o", "out"]) == 0
    records = [read_image(path).record for path in sorted(Path("out").glob("*.tif"))]
    a, b, c, d = (record["settings"]["psf"]["estimated"] for record in records)
    assert a == b == c != d and "3 of 3 files" in a
