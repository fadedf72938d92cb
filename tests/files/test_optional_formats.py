"""The formats of the extra, exchanged with their own libraries."""

import struct
import sys
from dataclasses import replace
from types import SimpleNamespace

import dask.array as da
import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from napari_kreg.files import ImageFile, members, read_image, streams, write_image
from napari_kreg.image import Axis

VOLUME = np.random.default_rng(0).integers(0, 60000, (3, 8, 10), dtype=np.uint16)
AXES = tuple(Axis(n, s, "micrometer") for n, s in zip("ZYX", (0.5, 0.25, 0.125), strict=True))
OWN_READERS = {
    "a.mrc": mrcfile.read,
    "a.fits": lambda path: fits.getdata(path, memmap=False),
    "a.h5": lambda path: h5py.File(path)["image"][()],
}


@pytest.fixture(autouse=True, params=["in memory", "lazy"])
def lazy(request, monkeypatch):
    if request.param == "lazy":
        monkeypatch.setattr(streams, "LAZY_ABOVE_BYTES", 0)
    return request.param == "lazy"


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "f4"])
@pytest.mark.parametrize("name", OWN_READERS)
def test_outputs_open_in_their_own_libraries(tmp_path, lazy, name, dtype):
    data = VOLUME.astype(dtype)
    image = ImageFile(da.from_array(data, 4) if lazy else data, AXES, record={"version": "1"})
    write_image(image, tmp_path / name)
    np.testing.assert_array_equal(OWN_READERS[name](tmp_path / name), data)
    back = read_image(tmp_path / name)
    np.testing.assert_array_equal(back.data, data)
    assert (back.axes, back.record, back.is_lazy) == (AXES, image.record, lazy)


@pytest.mark.parametrize("name", OWN_READERS)
def test_a_truncated_file_is_refused(tmp_path, name):
    write_image(ImageFile(np.tile(VOLUME, (1, 9, 9)), AXES), tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-9000])
    with pytest.raises(ValueError, match="truncated"):
        read_image(tmp_path / name).loaded()


def test_mrc_keeps_its_axis_order_and_its_place(tmp_path):
    with mrcfile.new(tmp_path / "a.map", VOLUME) as file:
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
        file.header.mz, file.header.mx, file.header.my = 10, 8, 3
        file.voxel_size, file.header.nxstart = (1, 2, 3), -2
    image = read_image(tmp_path / "a.map")
    assert (image.names, [axis.size for axis in image.axes]) == ("YXZ", [2, 1, 3])
    write_image(image, tmp_path / "b.mrc")
    assert mrcfile.validate(tmp_path / "b.mrc")
    (tmp_path / "b.mrc.json").unlink()
    assert read_image(tmp_path / "b.mrc").axes == image.axes


def test_mrc_keeps_its_extended_header(tmp_path):
    with mrcfile.new(tmp_path / "a.st", VOLUME) as file:
        file.set_extended_header(np.arange(3, dtype="f4"))
        file.header.exttyp = b"SERI"
    write_image(read_image(tmp_path / "a.st"), tmp_path / "b.st")
    with mrcfile.open(tmp_path / "b.st") as file:
        assert file.extended_header.view("f4").tolist() == [0, 1, 2]
        np.testing.assert_array_equal(file.data, VOLUME)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_is_scaled_and_its_blanks_are_missing(tmp_path, kind):
    stored = (VOLUME[0] // 2).astype(np.int16)
    unit = kind(stored)
    unit.header.update(BSCALE=0.5, BZERO=10, BLANK=int(stored[2, 3]))
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(tmp_path / "a.fits")
    wanted = np.where(stored == stored[2, 3], np.nan, stored * 0.5 + 10)
    np.testing.assert_array_equal(read_image(tmp_path / "a.fits").data, wanted)


def test_fits_keeps_its_cards_and_its_sky_on_a_finer_grid(tmp_path):
    cards = {"OBJECT": "M 31", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 3, "CRPIX2": 2}
    header = fits.Header(cards | {"CRVAL1": 10, "CRVAL2": 40, "CDELT1": -0.01, "CDELT2": 0.01})
    fits.writeto(tmp_path / "a.fits", VOLUME[0], header)
    image = read_image(tmp_path / "a.fits")
    write_image(replace(image, data=np.zeros((16, 20), np.float32)), tmp_path / "b.fits")
    finer = fits.getheader(tmp_path / "b.fits")
    assert finer["OBJECT"] == "M 31"
    sky = WCS(header).wcs_pix2world([[4, 1]], 0)
    np.testing.assert_allclose(WCS(finer).wcs_pix2world([[8.5, 2.5]], 0), sky)


def test_hdf5_names_its_series_and_its_linked_files(tmp_path):
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["raw"] = VOLUME
        file["raw"].attrs["element_size_um"] = [0.5, 0.25, 0.125]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["group/first"], file["second"] = VOLUME[0], h5py.ExternalLink("b.h5", "raw")
    with pytest.raises(ValueError, match="0: group/first, 1: second"):
        read_image(tmp_path / "a.h5")
    assert read_image(tmp_path / "a.h5", 1).axes == AXES
    assert members(tmp_path / "a.h5") == [tmp_path / "a.h5", tmp_path / "b.h5"]


def write_czi(path, blocks, *, zstd):
    """`blocks` are pairs of a 16-bit tile and its start along each dimension."""

    def segment(name, content):
        return struct.pack("<16sqq", name, len(content), len(content)) + content

    body, entries = b"", b""
    for tile, starts in blocks:
        pixels, sizes = tile.tobytes(), dict(zip("YX", tile.shape, strict=True))
        if zstd:
            split = np.frombuffer(pixels, np.uint8).reshape(-1, 2).T.tobytes()
            pixels = b"\3\1\1" + imagecodecs.zstd_encode(split)
        entry = struct.pack("<2siqii6xi", b"DV", 1, 544 + len(body), 0, 6 * zstd, len(starts))
        for name, start in starts.items():
            size = sizes.get(name, 1)
            entry += struct.pack("<4siifi", name.encode(), start, size, 0, size)
        head = struct.pack("<iiq", 0, 0, len(pixels)) + entry.ljust(240, b"\0")
        body, entries = body + segment(b"ZISRAWSUBBLOCK", head + pixels), entries + entry
    distance = b'<Items><Distance Id="X"><Value>2.5e-7</Value></Distance></Items>'
    xml = b"<ImageDocument><Metadata><Scaling>%s</Scaling></Metadata></ImageDocument>" % distance
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(blocks)) + entries)
    places = (544 + len(body), 544 + len(body + directory))
    header = struct.pack("<4i32xiqqiq", 1, 0, 0, 0, 0, *places, 0, 0).ljust(512, b"\0")
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    path.write_bytes(segment(b"ZISRAWFILE", header) + body + directory + metadata)


@pytest.mark.parametrize("zstd", [False, True])
def test_czi_scenes_and_mosaics(tmp_path, zstd):
    blocks = [
        (plane[:, x : x + 5] + scene, {"X": x - 7, "Y": 9 * scene, "Z": z, "S": scene, "M": x})
        for scene in range(2)
        for z, plane in enumerate(VOLUME)
        for x in (0, 5)
    ]
    write_czi(tmp_path / "a.czi", blocks, zstd=zstd)
    with pytest.raises(ValueError, match=r"with kreg.read\(path, series="):
        read_image(tmp_path / "a.czi")
    with pytest.warns(UserWarning, match="mosaic"):
        image = read_image(tmp_path / "a.czi", 1)
    assert (image.names, image.axis("X").micrometers) == ("ZYX", 0.25)
    np.testing.assert_array_equal(image.data, VOLUME + 1)


@pytest.mark.filterwarnings("ignore:The pixel size")
def test_an_nd2_position_is_read_as_far_as_it_was_taken(tmp_path, monkeypatch):
    """No library writes ND2, so this stands for a file with five of its six frames."""
    file = SimpleNamespace(
        sizes={"T": 3, "P": 2, "Y": 8, "X": 10},
        attributes=SimpleNamespace(sequenceCount=5),
        dtype=VOLUME.dtype,
        read_frame=lambda index: VOLUME[index // 2] + index % 2,
        open=lambda: None,
        close=lambda: None,
    )
    monkeypatch.setattr("nd2.ND2File", lambda path: file)
    (tmp_path / "a.nd2").touch()
    with pytest.warns(UserWarning, match="2 of the 3 planned frames"):
        np.testing.assert_array_equal(read_image(tmp_path / "a.nd2", 1).data, VOLUME[:2] + 1)


def test_without_the_extra_the_error_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "liffile", None)
    monkeypatch.delitem(sys.modules, "napari_kreg.files.vendors.lif", raising=False)
    (tmp_path / "a.lif").touch()
    with pytest.raises(ValueError, match=r'pip install "napari-kreg\[formats\]"'):
        read_image(tmp_path / "a.lif")
