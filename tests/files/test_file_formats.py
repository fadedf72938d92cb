"""Files are written and read back by the formats' own libraries, not only by ours."""

from dataclasses import replace

import dask.array as da
import imagecodecs
import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from napari_kreg.files import ImageFile, read_image, streams, write_image
from napari_kreg.image import Axis

STACK = np.random.default_rng(0).integers(0, 4000, (2, 3, 2, 20, 24), dtype=np.uint16)
NAMES = ("DAPI", "GFP <é> & co")
RECORD = {"version": "1", "source": "a &amp; <b> é\n.tif", "recipe": {"task": "inpaint"}}
CALIBRATED = ImageFile(
    STACK,
    (
        Axis("T", 30.0, "second"),
        Axis("Z", 0.5, "micrometer"),
        Axis("C"),
        Axis("Y", 0.125, "micrometer"),
        Axis("X", 0.25, "micrometer"),
    ),
    NAMES,
    record=RECORD,
)


@pytest.fixture(params=["in memory", "lazy"])
def lazy(request, monkeypatch):
    if request.param == "lazy":
        monkeypatch.setattr(streams, "LAZY_ABOVE_BYTES", 0)
    return request.param == "lazy"


def write_imagej(path, **options):
    metadata = {"axes": "TZCYX", "spacing": 0.5, "unit": "\\u00B5m", "finterval": 30}
    metadata["Labels"] = list(NAMES) * 6
    tifffile.imwrite(path, STACK, imagej=True, resolution=(4, 8), metadata=metadata, **options)


def write_ome(path, **options):
    sizes = {"PhysicalSizeZ": 0.5, "PhysicalSizeY": 0.125, "PhysicalSizeX": 0.25}
    metadata = {"axes": "TZCYX", "TimeIncrement": 30, "Channel": {"Name": list(NAMES)}, **sizes}
    tifffile.imwrite(path, STACK, ome=True, metadata=metadata, **options)


def write_plain(path, **options):
    tifffile.imwrite(path, STACK.reshape(12, 20, 24), metadata=None, **options)


@pytest.mark.parametrize(
    ("write", "options"),
    [
        (write_imagej, {}),
        (write_imagej, {"byteorder": ">"}),
        (write_imagej, {"truncate": True}),
        (write_ome, {"bigtiff": True}),
        (write_ome, {"compression": "lzw", "byteorder": ">"}),
        (write_ome, {"compression": "zstd", "tile": (16, 16)}),
    ],
)
def test_tiff_flavours_are_read_with_their_metadata(tmp_path, lazy, write, options):
    write(tmp_path / "IN.TIF", **options)
    image = read_image(tmp_path / "IN.TIF")
    assert image.is_lazy == lazy
    assert image.data.dtype == np.uint16
    np.testing.assert_array_equal(image.data, STACK)
    assert image.axes == CALIBRATED.axes
    assert image.channel_names == NAMES


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("name", "flavor"),
    [
        ("a.tif", "imagej"),
        ("a.tif", ""),
        ("a.ome.tif", "imagej"),
        ("a.ome.zarr", ""),
        ("a.zarr", "ome-zarr-0.5"),
        ("a.zarr", "zarr-array"),
        ("a.npy", ""),
    ],
)
def test_metadata_survive_every_format(tmp_path, lazy, name, flavor, compressed):
    data = da.from_array(STACK, (1, 2, 1, 7, 11)) if lazy else STACK
    path = tmp_path / "my données" / name
    write_image(replace(CALIBRATED, data=data, flavor=flavor, compressed=compressed), path)
    image = read_image(path).in_order("TZCYX")
    np.testing.assert_array_equal(image.data, STACK)
    assert (image.axes, image.channel_names, image.record) == (CALIBRATED.axes, NAMES, RECORD)
    assert {p.name for p in path.parent.iterdir()} <= {name, "a.npy.json"}


def test_an_imagej_file_stays_one(tmp_path):
    write_imagej(tmp_path / "in.tif")
    write_image(read_image(tmp_path / "in.tif"), tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as tif:
        assert tif.series[0].axes == "TZCYX"
        assert tif.pages[0].resolution == (4, 8)
        entries = tif.imagej_metadata
    assert (entries["spacing"], entries["unit"], entries["finterval"]) == (0.5, "micron", 30)
    assert entries["Labels"] == list(NAMES) * 6


@pytest.mark.parametrize("flavor", ["", "ome-zarr-0.5"])
def test_another_library_opens_our_ome_zarr(tmp_path, flavor):
    write_image(replace(CALIBRATED, flavor=flavor), tmp_path / "a.ome.zarr")
    opened = ngff_zarr.from_ngff_zarr(str(tmp_path / "a.ome.zarr"), validate=True)
    image = opened.images[0]
    assert list(image.dims) == list("tczyx")
    assert (image.scale["z"], image.scale["x"], image.axes_units["x"]) == (0.5, 0.25, "micrometer")
    assert tuple(channel.label for channel in opened.metadata.omero.channels) == NAMES
    np.testing.assert_array_equal(image.data, STACK.swapaxes(1, 2))


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_we_open_another_librarys_ome_zarr(tmp_path, lazy, version):
    volume = STACK[0, :, 0]
    theirs = ngff_zarr.to_ngff_image(
        volume,
        dims=list("zyx"),
        scale={"z": 500, "y": 125, "x": 250},
        translation={"z": 0, "y": 10, "x": 0},
        axes_units=dict.fromkeys("zyx", "nanometer"),
    )
    pyramid = ngff_zarr.to_multiscales(theirs, scale_factors=[])
    ngff_zarr.to_ngff_zarr(str(tmp_path / "a.zarr"), pyramid, version=version)
    image = read_image(tmp_path / "a.zarr")
    np.testing.assert_array_equal(image.data, volume)
    assert [axis.micrometers for axis in image.axes] == [0.5, 0.125, 0.25]
    assert image.axis("Y").origin == 10


def test_a_large_ome_zarr_gets_an_aligned_pyramid(tmp_path):
    data = np.random.default_rng(0).random((6, 2100), np.float32)
    write_image(ImageFile(data, (Axis("Y", 2.0), Axis("X", 2.0))), tmp_path / "a.zarr")
    levels = ngff_zarr.from_ngff_zarr(str(tmp_path / "a.zarr")).images
    assert [level.data.shape for level in levels] == [(6, 2100), (3, 1050), (1, 525)]
    assert (levels[1].scale["x"], levels[1].translation["x"]) == (4, 1)
    np.testing.assert_allclose(levels[1].data, data.reshape(3, 2, -1, 2).mean((1, 3)), rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("name", ["b.png", "b.tif", "b.ome.tif", "b.npy", "b.ome.zarr"])
def test_png_keeps_every_bit_and_its_alpha(tmp_path, dtype, samples, name):
    data = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (9, 11, *samples), dtype)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(data))
    write_image(replace(read_image(tmp_path / "a.png"), record=RECORD), tmp_path / name)
    image = read_image(tmp_path / name).in_order("YXCS")
    np.testing.assert_array_equal(image.data, data)
    assert image.alpha == (samples in ((2,), (4,)))
    assert image.record == RECORD


def test_png_keeps_its_resolution(tmp_path):
    Image.new("L", (5, 4)).save(tmp_path / "a.png", dpi=(300, 150))
    image = read_image(tmp_path / "a.png")
    assert image.axis("X").micrometers is None  # a print setting is no calibration
    write_image(image, tmp_path / "b.png")
    with Image.open(tmp_path / "b.png") as picture:
        assert picture.info["dpi"] == pytest.approx((300, 150), abs=0.1)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("names", ["QYX", "ZYX", "YXC", "SYX", "YXS", "YXZ", "XY", "QQYXQ"])
@pytest.mark.parametrize("dtype", [bool, np.int64, np.float32])
def test_plain_tiff_holds_any_layout(tmp_path, lazy, names, dtype, compressed):
    shape = [{"Y": 17, "X": 530}.get(name, 3) for name in names]
    data = np.random.default_rng(0).integers(0, 2, shape).astype(dtype)
    image = ImageFile(da.from_array(data, 200) if lazy else data, tuple(map(Axis, names)))
    write_image(replace(image, compressed=compressed), tmp_path / "a.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), data)
    assert read_image(tmp_path / "a.tif").names == names


def test_npy_in_any_memory_layout(tmp_path, lazy):
    np.save(tmp_path / "a.npy", np.asfortranarray(STACK.astype(">f4")))
    image = read_image(tmp_path / "a.npy")
    assert (image.names, image.data.dtype) == ("QQQYX", np.float32)
    np.testing.assert_array_equal(image.data, STACK)


def test_a_stack_of_three_is_not_taken_for_rgb(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, :, 0], photometric="rgb", planarconfig="separate")
    assert read_image(tmp_path / "a.tif").names == "QYX"


def test_planes_appended_by_a_script_are_one_stack(tmp_path):
    for plane in STACK[0, :, 0]:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").data, STACK[0, :, 0])


def test_one_of_several_series_must_be_chosen(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tif:
        for position, size in enumerate((0.1, 0.2)):
            tif.write(STACK[position, 0, 0], metadata={"axes": "YX", "PhysicalSizeX": size})
    with pytest.raises(ValueError, match=r"with kreg.read\(path, series="):
        read_image(tmp_path / "a.ome.tif")
    image = read_image(tmp_path / "a.ome.tif", series=1)
    np.testing.assert_array_equal(image.data, STACK[1, 0, 0])
    assert image.axis("X").size == 0.2


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.tif", write_imagej),
        ("a.tif", lambda path: write_imagej(path, truncate=True)),
        ("a.tif", write_ome),
        ("a.tif", lambda path: write_ome(path, compression="zlib")),
        ("a.tif", write_plain),
        ("a.tif", lambda path: write_plain(path, compression="lzw")),
        ("a.png", lambda path: Image.fromarray(STACK[0, 0, 0]).save(path)),
        ("a.npy", lambda path: np.save(path, STACK)),
    ],
)
def test_a_truncated_file_is_never_misread(tmp_path, lazy, name, write, capfd):
    path = tmp_path / name
    write(path)
    whole, content = read_image(path).loaded(), path.read_bytes()
    for length in np.linspace(0, len(content) - 1, 25).astype(int):
        path.write_bytes(content[:length])
        try:
            image = read_image(path).loaded()
        except ValueError as error:
            assert str(error).startswith(f"{name} is truncated")
            assert "\n" not in str(error)
        else:
            np.testing.assert_array_equal(image.data, whole.data)
            assert image.axes == whole.axes
    assert capfd.readouterr().err == ""


def test_a_broken_vendor_tag_is_no_reason_to_refuse_a_file(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK[0, 0, 0], extratags=[(65000, "s", 0, "vendor notes", True)])
    with tifffile.TiffFile(path) as tif:
        pointer = tif.pages[0].tags[65000].offset + 8
    content = bytearray(path.read_bytes())
    content[pointer : pointer + 4] = b"\x7f" * 4
    path.write_bytes(content)
    np.testing.assert_array_equal(read_image(path).data, STACK[0, 0, 0])


def test_a_broken_zarr_chunk_names_its_file(tmp_path, lazy):
    zarr.create_array(tmp_path / "a.zarr", data=STACK[0, 0, 0], zarr_format=2)
    (tmp_path / "a.zarr" / "0.0").write_bytes(b"broken")
    with pytest.raises(ValueError, match=r"a\.zarr is truncated"):
        read_image(tmp_path / "a.zarr").loaded()


def test_pickled_objects_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}]]), allow_pickle=True)
    with pytest.raises(ValueError, match=r"a\.npy"):
        read_image(tmp_path / "a.npy")
