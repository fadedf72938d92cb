"""Outputs keep what the input said, and open where it did."""

import base64
from dataclasses import replace

import dask.array as da
import numpy as np
import ome_types
import pytest
import tifffile
import zarr

from napari_kreg.files import ImageFile, Optics, read_image, write_image
from napari_kreg.files.formats import OUTPUT_FORMATS
from napari_kreg.image import Axis, Plane
from napari_kreg.image.acquisition import finer_planes

STACK = np.random.default_rng(0).integers(0, 4000, (3, 2, 12, 14), dtype=np.uint16)
FULL = ImageFile(
    STACK,
    (Axis("T"), Axis("C"), Axis("Y", 0.1, "micrometer"), Axis("X", 0.1, "micrometer")),
    ("DAPI", "it's <GFP> & é"),
    record={"source": "a 'b' & c/" * 30},
    channel_colors=("0000FF", "FFFFFF"),
    optics=Optics(1.4, 1.518, True, (461.0, 525.0), (405.0, None), "SpinningDiskConfocal"),
    planes=tuple(Plane(t, 0, c, 1.5 * t, 0.02, (120.5, -3.0, None)) for t, c in np.ndindex(3, 2)),
)


def validated(path):
    text = tifffile.tiffcomment(path)
    ome_types.validate_xml(text)
    return ome_types.from_xml(text)


@pytest.mark.parametrize(
    ("name", "flavor"),
    [("a.tif", "imagej"), *((f"a.{s}", "") for s in ("tif", "ome.zarr", "npy", "fits", "h5"))],
)
def test_acquisition_survives_each_format_on_its_way_to_ome(tmp_path, name, flavor):
    write_image(replace(FULL, flavor=flavor), tmp_path / name)
    write_image(read_image(tmp_path / name), tmp_path / "b.ome.tif")
    image = read_image(tmp_path / "b.ome.tif")
    for key in ("axes", "channel_names", "channel_colors", "optics", "planes", "record"):
        assert getattr(image, key) == getattr(FULL, key), key
    np.testing.assert_array_equal(image.data, STACK)
    pixels = validated(tmp_path / "b.ome.tif").images[0].pixels
    assert [plane.delta_t for plane in pixels.planes] == [0, 0, 1.5, 1.5, 3, 3]
    assert pixels.channels[0].color.as_rgb_tuple() == (0, 0, 255)


@pytest.mark.parametrize("names", ["YX", "ZCTYX", "CZYX", "YXS", "SYX", "TYXS", "YXC"])
def test_ome_xml_is_valid_for_any_axes(tmp_path, names):
    shape = [{"Y": 6, "X": 7, "S": 3, "T": 4, "Z": 5}.get(name, 2) for name in names]
    data = np.random.default_rng(0).integers(0, 255, shape, np.uint8)
    image = ImageFile(data, tuple(Axis(name, 2.0, "furlong") for name in names))
    write_image(image, tmp_path / "a.ome.tif")
    assert validated(tmp_path / "a.ome.tif").images[0].pixels.size_x == 7
    np.testing.assert_array_equal(read_image(tmp_path / "a.ome.tif").in_order(names).data, data)


def test_control_characters_do_not_break_the_xml(tmp_path):
    write_image(replace(FULL, channel_names=("A\x01", "B")), tmp_path / "a.ome.tif")
    assert validated(tmp_path / "a.ome.tif").images[0].pixels.channels[0].name == "A"
    metadata = {"axes": "TCYX", "Channel": {"Name": ["A\x01", "B"]}}
    tifffile.imwrite(tmp_path / "old.ome.tif", STACK, metadata=metadata)
    assert read_image(tmp_path / "old.ome.tif").channel_names == ("A", "B")


def test_an_ome_input_passes_on_its_units_and_its_other_entries(tmp_path):
    planes = {"DeltaT": [250.0] * 6, "DeltaTUnit": ["ms"] * 6, "PositionX": [7.0] * 6}
    metadata = {"axes": "TCYX", "Plane": planes, "Channel": {"Fluor": ["a", "b"]}}
    metadata |= {"AcquisitionDate": "2020-01-02T03:04:05", "MapAnnotation": {"well": "B2"}}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata=metadata)
    write_image(read_image(tmp_path / "a.ome.tif"), tmp_path / "b.ome.tif")
    ome = validated(tmp_path / "b.ome.tif")
    plane = ome.images[0].pixels.planes[0]
    assert (plane.delta_t, plane.position_x_unit.value) == (0.25, "reference frame")
    assert ome.images[0].pixels.channels[1].fluor == "b"
    assert ome.images[0].acquisition_date.year == 2020
    assert ome.images[0].annotation_refs[0].ref.value["well"] == "B2"


def test_renamed_axes_take_their_planes_along():
    assert FULL.renamed("ZCYX").planes[-1] == replace(FULL.planes[-1], t=0, z=2)
    assert FULL.renamed("TZYX").channel_colors is None


def test_float_rgb_becomes_channels_for_imagej(tmp_path):
    data = np.random.default_rng(0).random((6, 7, 3), np.float32)
    write_image(ImageFile(data, tuple(map(Axis, "YXS")), flavor="imagej"), tmp_path / "a.tif")
    image = read_image(tmp_path / "a.tif")
    assert (image.flavor, image.channel_colors) == ("imagej", ("FF0000", "00FF00", "0000FF"))
    np.testing.assert_array_equal(image.data, np.moveaxis(data, -1, 0))


@pytest.mark.parametrize("flavor", ["", "imagej", "ome"])
def test_a_compressed_stream_has_no_tiles(tmp_path, flavor):
    data = np.random.default_rng(0).random((2, 300, 600), np.float32)
    image = ImageFile(da.from_array(data, 200), tuple(map(Axis, "ZYX")), compressed=True)
    write_image(replace(image, flavor=flavor), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tif:
        assert not tif.pages[0].is_tiled
        np.testing.assert_array_equal(tif.asarray(), data)


def test_ome_zarr_is_read_up_to_its_newest_known_version(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr")
    group.create_array("0", data=STACK[0, 0])
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    steps = [{"type": "scale", "scale": [2, 3]}, {"type": "translation", "translation": [5, 7]}]
    sequence = {"type": "sequence", "transformations": steps, "output": {"name": "own"}}
    multiscale = {
        "coordinateSystems": [{"name": "own", "axes": axes}],
        "datasets": [{"path": "0", "coordinateTransformations": [sequence]}],
    }
    group.attrs["ome"] = {"version": "0.6", "multiscales": [multiscale]}
    assert read_image(tmp_path / "a.zarr").axis("X") == Axis("X", 3, "micrometer", 7)
    group.attrs["ome"] = {"version": "1.0", "multiscales": [multiscale]}
    with pytest.raises(ValueError, match=r"version 1\.0"):
        read_image(tmp_path / "a.zarr")


@pytest.mark.parametrize(("side", "chunk"), [(10**5, 10**5), (10**10, 64), (10**5, 1)])
def test_an_absurd_array_is_refused_by_a_stated_limit(tmp_path, side, chunk):
    zarr.create_array(tmp_path / "a.zarr", shape=(side,) * 2, chunks=(chunk,) * 2, dtype="u2")
    with pytest.raises(ValueError, match="limit"):
        read_image(tmp_path / "a.zarr")


def test_new_planes_lie_between_the_old_ones():
    planes = tuple(Plane(z=z, position=(5.0, None, 10.0 - z)) for z in range(2))
    finer = finer_planes(planes, "Z", 2, centered=True)
    assert [(p.z, p.position) for p in finer] == [(z, (5, None, 10.25 - z / 2)) for z in range(4)]


def test_a_huge_imagej_stack_keeps_its_flavour(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_kreg.files.tiff.writing._CLASSIC_TIFF_BYTES", 0)
    write_image(replace(FULL, data=da.from_array(STACK, 5), flavor="imagej"), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tif:
        assert tif.is_imagej and not tif.is_bigtiff
        np.testing.assert_array_equal(tif.asarray(), STACK)


@pytest.mark.parametrize(
    ("suffix", "flavor"), [*((name, "") for name in OUTPUT_FORMATS), ("tif", "imagej")]
)
def test_a_record_with_a_large_mask_survives(tmp_path, suffix, flavor):
    packed = base64.b64encode(np.random.default_rng(0).bytes(300_000)).decode()
    record = {"source": "it's <a> & b.tif", "filled": {"zlib": packed}}
    image = ImageFile(np.eye(8, dtype=np.uint16), (Axis("Y"), Axis("X")), flavor=flavor)
    write_image(replace(image, record=record), tmp_path / f"a.{suffix}")
    assert read_image(tmp_path / f"a.{suffix}").record == record


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("names", ["TCZYX", "CZYX", "YXC", "XYZT"])
def test_any_order_of_axes_becomes_a_hyperstack(tmp_path, names, lazy):
    lengths = dict(zip("TZCYX", (2, 5, 3, 6, 7), strict=True))
    data = np.random.default_rng(0).random([lengths[name] for name in names], np.float32)
    image = ImageFile(da.from_array(data, 4) if lazy else data, tuple(map(Axis, names)))
    write_image(replace(image, flavor="imagej"), tmp_path / "a.tif")
    order = [name for name in lengths if name in names]
    with tifffile.TiffFile(tmp_path / "a.tif") as tif:
        assert (tif.is_imagej, tif.series[0].axes) == (True, "".join(order))
        np.testing.assert_array_equal(tif.asarray(), data.transpose([*map(names.index, order)]))
