"""No file that a run reads is written over, also where the command does not name it."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

from napari_kreg.cli import main
from napari_kreg.files import ImageFile, read_image, write_image
from napari_kreg.image import Axis

STACK = np.random.default_rng(0).integers(0, 200, (2, 24, 24), dtype=np.uint16)
OME = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">{}</OME>'
IMAGE = (
    '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="24" '
    'SizeY="24" SizeZ="2" SizeC="1" SizeT="1">'
    + "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">'
        f"urn:uuid:{z}</UUID></TiffData>"
        for z in range(2)
    )
    + "</Pixels></Image>"
)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for z, plane in enumerate(STACK):
        tifffile.imwrite(f"z{z}.ome.tif", plane, metadata=None, description=OME.format(z, IMAGE))
    write_image(ImageFile(STACK, tuple(map(Axis, "ZYX"))), Path("in.npy"))


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    "command",
    [
        "inpaint z0.ome.tif -o z1.ome.tif",
        "inpaint in.npy --mask z0.ome.tif -o z1.ome.tif",
        "inpaint in.npy --guide z0.ome.tif -o z1.ome.tif",
        "deblur in.npy --psf z0.ome.tif -o z1.ome.tif",
        "find-defects z0.ome.tif -o z1.ome.tif",
        "inpaint in.npy --save-recipe in.npy.json -o out.tif",
    ],
)
def test_no_member_of_a_set_is_written_over(command, capsys):
    before = contents()
    assert main([*command.split(), "--overwrite"]) == 2
    assert "over or into an input" in capsys.readouterr().err
    assert contents() == before


def test_a_set_whose_metadata_are_in_a_companion_is_guarded():
    Path("set.companion.ome").write_text(OME.format(9, IMAGE))
    link = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:9"/>'
    for z, plane in enumerate(STACK):
        tifffile.imwrite(f"z{z}.ome.tif", plane, metadata=None, description=OME.format(z, link))
    assert main(["inpaint", "z0.ome.tif", "-o", "z1.ome.tif", "--overwrite"]) == 2
    np.testing.assert_array_equal(read_image(Path("z1.ome.tif")).data, STACK)


def test_a_change_to_any_member_makes_the_output_stale(capsys):
    command = ["find-defects", "z0.ome.tif", "-o", "out.tif", "--update"]
    assert main(command) == 0
    os.utime("z1.ome.tif", (1, 1))
    assert main(command) == 0
    assert "already done" not in capsys.readouterr().out
