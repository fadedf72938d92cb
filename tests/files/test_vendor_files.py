"""Files as Leica, Nikon, Zeiss, DeltaVision, Gatan and BigDataViewer lay them out."""

import gzip
import struct
import sys
from dataclasses import replace
from types import SimpleNamespace

import h5py
import hdf5plugin
import liffile
import mrcfile
import numpy as np
import pytest
import tifffile
from test_optional_formats import write_czi

from napari_kreg.files import ImageFile, read_image, streams, write_image
from napari_kreg.files.vendors import czi
from napari_kreg.image import Axis

VOLUME = np.random.default_rng(0).integers(0, 65000, (6, 8, 10), dtype=np.uint16)
COLOUR = np.random.default_rng(1).integers(0, 255, (2, 8, 10, 3), dtype=np.uint8)


@pytest.fixture(params=["in memory", "lazy"])
def either_way(request, monkeypatch):
    if request.param == "lazy":
        monkeypatch.setattr(streams, "LAZY_ABOVE_BYTES", 0)


def lif_image(stored, dimensions, channels=((0, 0),), more=""):
    """`dimensions` are Leica's number, the count and the step. `channels` are tag and start."""
    described = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="{8 * stored.itemsize}" '
        f'NameOfMeasuredQuantity="" Min="0" Max="1" Unit="" LUTName="Red" IsLUTInverted="0" '
        f'BytesInc="{start}" BitInc="0"/>'
        for tag, start in channels
    )
    steps = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{count}" Origin="5e-7" '
        f'Length="{1e-8 * (count - 1)}" Unit="m" BitInc="0" BytesInc="{step}"/>'
        for number, count, step in dimensions
    )
    description = f"<Channels>{described}</Channels><Dimensions>{steps}</Dimensions>"
    return stored.tobytes(), f"<ImageDescription>{description}</ImageDescription>{more}"


def write_lif(path, *images):
    elements = blocks = b""
    for number, (pixels, xml) in enumerate(images):
        name = f"M{number}".encode("utf-16-le")
        blocks += struct.pack("<IIBQBI", 0x70, 18, 0x2A, len(pixels), 0x2A, 2) + name + pixels
        elements += (
            f'<Element Name="i{number}"><Data><Image>{xml}</Image></Data>'
            f'<Memory Size="{len(pixels)}" MemoryBlockID="M{number}"/></Element>'
        ).encode()
    text = (
        f'<LMSDataContainerHeader Version="2"><Element Name="all"><Children>{elements.decode()}'
        "</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(text) + 5, 0x2A, len(text))
    path.write_bytes(head + text.encode("utf-16-le") + blocks)
    return path


PLANE = [(1, 10, 2), (2, 8, 20)]


@pytest.mark.parametrize("row", [30, 32, 36, 60])
def test_a_lif_in_colour_with_padded_rows(tmp_path, either_way, row):
    stored = np.zeros((2, 8, row), np.uint8)
    stored[..., :30] = COLOUR[..., ::-1].reshape(2, 8, 30)
    dimensions = [(1, 10, 3), (2, 8, row), (3, 2, 8 * row)]
    path = write_lif(tmp_path / "a.lif", lif_image(stored, dimensions, [(3, 0), (2, 1), (1, 2)]))
    image = read_image(path)
    assert image.names == "ZYXS"
    np.testing.assert_array_equal(image.data, COLOUR)
    if row == 30:  # it refuses a stack of padded planes
        np.testing.assert_array_equal(liffile.imread(path), COLOUR)


def test_a_lif_with_channels_between_its_rows(tmp_path):
    stored = np.pad(VOLUME[:2].transpose(1, 0, 2), [(0, 0), (0, 0), (0, 1)])
    image = lif_image(stored, [(1, 10, 2), (2, 8, 44)], [(0, 0), (0, 22)])
    np.testing.assert_array_equal(read_image(write_lif(tmp_path / "a.lif", image)).data, VOLUME[:2])


def test_a_lif_tile_scan_is_frames_with_their_stage_positions(tmp_path):
    tiles = "".join(f'<Tile PosX="{x}e-3" PosY="0"/>' for x in range(6))
    more = f'<Attachment Name="TileScanInfo">{tiles}</Attachment>'
    path = write_lif(tmp_path / "a.lif", lif_image(VOLUME, [*PLANE, (10, 6, 160)], more=more))
    with pytest.warns(UserWarning, match="tiles are read as frames"):
        write_image(read_image(path), tmp_path / "a.ome.tif")
    image = read_image(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(image.data, VOLUME)
    assert [plane.position[0] for plane in image.planes] == [1000 * x for x in range(6)]


def test_the_tiles_of_a_time_lapse_are_series_after_the_other_images(tmp_path):
    scan = lif_image(VOLUME, [*PLANE, (10, 2, 160), (4, 3, 320)])
    path = write_lif(tmp_path / "a.lif", scan, lif_image(VOLUME[5], PLANE))
    for series, wanted in enumerate([VOLUME[::2], VOLUME[5], VOLUME[1::2]]):
        np.testing.assert_array_equal(read_image(path, series).data, wanted)


def test_a_lambda_scan_has_a_channel_for_each_band(tmp_path):
    image = read_image(write_lif(tmp_path / "a.lif", lif_image(VOLUME, [*PLANE, (5, 6, 160)])))
    assert (image.names, image.channel_names[1]) == ("CYX", "510 nm")
    assert image.optics.emission_nm == (500, 510, 520, 530, 540, 550)


def test_napari_opens_the_series_that_can_be_read(tmp_path):
    from napari_kreg.plugin.layers.reader import read_layers

    short, line = lif_image(VOLUME[0, :4], PLANE), lif_image(VOLUME[0], [(1, 10, 2), (4, 8, 20)])
    good = [lif_image(plane, PLANE) for plane in VOLUME[:2]]
    with pytest.warns(UserWarning, match="Series [02] was left out") as said:
        layers = read_layers(write_lif(tmp_path / "a.lif", short, good[0], line, good[1]))
    assert len(said) == 2
    shown = [(keywords["name"], keywords["visible"]) for _, keywords, _ in layers]
    assert shown == [("a series 3", False), ("a series 1", True)]
    with pytest.raises(ValueError, match="truncated"):
        read_layers(write_lif(tmp_path / "b.lif", short, line))


@pytest.mark.filterwarnings("ignore:The pixel size")
@pytest.mark.parametrize("is_legacy", [False, True])
def test_an_nd2_in_colour_has_red_first(tmp_path, monkeypatch, either_way, is_legacy):
    file = SimpleNamespace(
        sizes={"T": 2, "Y": 8, "X": 10, "S": 3},
        attributes=SimpleNamespace(sequenceCount=2),
        dtype=COLOUR.dtype,
        is_legacy=is_legacy,
        read_frame=lambda index: COLOUR[index, ..., :: 1 if is_legacy else -1],
        open=lambda: None,
        close=lambda: None,
    )
    monkeypatch.setattr("nd2.ND2File", lambda path: file)
    (tmp_path / "a.nd2").touch()
    np.testing.assert_array_equal(read_image(tmp_path / "a.nd2").data[..., :2], COLOUR[..., :2])


def test_raw_airyscan_gives_its_sum_and_then_its_elements(tmp_path):
    blocks = [(plane, {"X": 0, "Y": 0, "C": 0, "H": h}) for h, plane in enumerate(VOLUME[1:])]
    write_czi(tmp_path / "a.czi", [*blocks, (VOLUME[0], {"X": 0, "Y": 0, "C": 1, "H": 0})], zstd=0)
    with pytest.warns(UserWarning, match="Airyscan"):
        np.testing.assert_array_equal(read_image(tmp_path / "a.czi").data, VOLUME[0])
    with pytest.warns(UserWarning, match="elements are read as frames"):
        np.testing.assert_array_equal(read_image(tmp_path / "a.czi", 1).data, VOLUME[1:])


@pytest.mark.parametrize(("offsets", "interval"), [("0 2.1 4", 2), ("0 1 60", None)])
def test_a_czi_lists_the_times_of_its_frames(offsets, interval):
    listed = f"<T><Positions><List><Offsets>{offsets}</Offsets></List></Positions></T>"
    inner = f"<Information><Image><Dimensions>{listed}</Dimensions></Image></Information>"
    image = ImageFile(VOLUME[:3], tuple(map(Axis, "TYX")))
    read = czi._described(
        image, f"<ImageDocument><Metadata>{inner}</Metadata></ImageDocument>", [0]
    )
    assert read.axis("T").size == interval


def test_the_times_of_the_planes_give_an_interval_that_is_not_stated(tmp_path):
    times = {"DeltaT": [3 + t / 2 for t in range(6)], "DeltaTUnit": ["s"] * 6}
    tifffile.imwrite(tmp_path / "a.ome.tif", VOLUME, metadata={"axes": "TYX", "Plane": times})
    assert read_image(tmp_path / "a.ome.tif").axis("T") == Axis("T", 0.5, "second")


def test_bigdataviewer_has_unsigned_frames_and_a_voxel_size(tmp_path, either_way):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for setup in range(2):
            file[f"s0{setup}/resolutions"] = np.ones((2, 3))
            for t in range(2):
                cells = (VOLUME + np.uint16(t + 2 * setup)).view(np.int16)
                file[f"t0000{t}/s0{setup}/0/cells"] = cells
                file[f"t0000{t}/s0{setup}/1/cells"] = cells[:, ::2, ::2]
    voxel = "<voxelSize><unit>µm</unit><size>0.2 0.3 2</size></voxelSize>"
    xml = f"<SpimData><ViewSetup><id>1</id>{voxel}</ViewSetup></SpimData>"
    (tmp_path / "a.xml").write_text(xml, "utf-8")
    image = read_image(tmp_path / "a.h5", 1)
    np.testing.assert_array_equal(image.data, [VOLUME + 2, VOLUME + 3])
    assert (image.names, [axis.micrometers for axis in image.axes]) == ("TZYX", [None, 2, 0.3, 0.2])


def test_a_table_beside_the_only_image_needs_no_choice(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["affine"], file["pixels"] = np.eye(4), VOLUME
    assert read_image(tmp_path / "a.h5").data.shape == VOLUME.shape


def test_a_detectors_compression_is_read_or_named(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=VOLUME, **hdf5plugin.Bitshuffle())
    np.testing.assert_array_equal(read_image(tmp_path / "a.h5").data, VOLUME)
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda number: False)
    with pytest.raises(ValueError, match=r"filter 32008.*pip install hdf5plugin"):
        read_image(tmp_path / "a.h5")


def priism_bytes(stack, order="<", sequence=0):
    """Six sections: two channels at 528 and 617 nm, and three slices."""
    header = bytearray(1024)
    struct.pack_into(f"{order}4i", header, 0, 10, 8, 6, 6)
    struct.pack_into(f"{order}3i3f", header, 28, 1, 1, 1, 0.08, 0.08, 0.25)
    struct.pack_into(f"{order}h", header, 96, -16224)
    struct.pack_into(f"{order}2h", header, 180, 1, sequence)
    struct.pack_into(f"{order}3h", header, 196, 2, 528, 617)
    return bytes(header) + stack.astype(f"{order}u2").tobytes()


@pytest.mark.parametrize(
    ("name", "order", "sequence"), [("a.mrc", "<", 0), ("a.mrc", ">", 1), ("a.mrc.gz", "<", 2)]
)
def test_deltavisions_mrc_is_in_micrometres_and_has_channels(tmp_path, name, order, sequence):
    from mrc import DVFile

    (tmp_path / "a.dv").write_bytes(content := priism_bytes(VOLUME, order, sequence))
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    image = read_image(tmp_path / name)
    with DVFile(tmp_path / "a.dv") as file:
        assert image.names == file.axes
        np.testing.assert_array_equal(image.data, file.asarray(squeeze=False))
    assert [image.axis(n).micrometers for n in "ZYX"] == [0.25, 0.08, 0.08]
    assert image.optics.emission_nm == (528, 617)


def test_an_mrc_stack_stays_a_stack(tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", VOLUME) as file:
        file.set_image_stack()
    assert read_image(tmp_path / "a.mrc").names == "TYX"
    write_image(replace(read_image(tmp_path / "a.mrc"), flavor=""), tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as file:
        assert (file.is_image_stack(), file.header.mz) == (True, 1)


@pytest.mark.parametrize("factor", [1, 2])
def test_a_map_keeps_its_cell_and_its_place_in_it(tmp_path, factor):
    with mrcfile.new(tmp_path / "a.map", VOLUME) as file:
        header = file.header
        header.mx, header.my, header.mz, header.cella = 40, 40, 40, (20, 20, 20)
        header.nxstart, header.ispg = -4, 19
    image = read_image(tmp_path / "a.map").finer([1, 1, factor], "corner")
    write_image(replace(image, data=VOLUME.repeat(factor, 2)), tmp_path / "b.map")
    with mrcfile.open(tmp_path / "b.map") as file:
        header = file.header
        assert (header.cella.item(), header.mx, header.ispg) == ((20, 20, 20), 40 * factor, 19)
        assert (header.nxstart, header.origin.x) == ((-4, 0) if factor == 1 else (0, -2))


def test_gatans_and_metamorphs_pixel_sizes(tmp_path):
    tags = [
        (65003, "s", 0, "nm"),
        (65004, "s", 0, b"\xb5m\0"),
        (65009, "d", 1, 2),
        (65010, "d", 1, 3),
    ]
    tifffile.imwrite(tmp_path / "a.tif", VOLUME[0], metadata=None, extratags=tags)
    assert [axis.micrometers for axis in read_image(tmp_path / "a.tif").axes] == [3, 0.002]
    entries = {
        "state": ("bool", "on"),
        "x": ("float", 2),
        "y": ("float", 3),
        "units": ("string", "um"),
    }
    properties = "".join(
        f'<prop id="spatial-calibration-{key}" type="{kind}" value="{value}"/>'
        for key, (kind, value) in entries.items()
    )
    text = f"<MetaData><PlaneInfo>{properties}</PlaneInfo></MetaData>"
    tifffile.imwrite(
        tmp_path / "b.tif", VOLUME[0], metadata=None, description=text, software="MetaSeries"
    )
    assert [axis.micrometers for axis in read_image(tmp_path / "b.tif").axes] == [3, 2]
