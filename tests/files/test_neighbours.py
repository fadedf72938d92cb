"""Other programs' files and arrays, and the systems that we run on."""

import io
from pathlib import Path

import npe2
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import napari_kreg as kreg
from napari_kreg import files
from napari_kreg.cli import console, main
from napari_kreg.runtime.sizes import available_memory

PLANE = np.arange(400, dtype="u2").reshape(20, 20)


def saved(folder, image):
    return files.read_image(kreg.write(folder / "out.ome.tif", image, overwrite=True))


def test_foreign_attributes_are_not_taken_for_ours(tmp_path):
    image = xr.DataArray(PLANE, dims=("Y", "X"), attrs={"processed": object(), "na": [1]})
    assert saved(tmp_path, image).optics == files.Optics()


def test_only_a_calibration_that_somebody_gave_is_written(tmp_path):
    plain = kreg.read(kreg.write(tmp_path / "plain.tif", PLANE))
    assert saved(tmp_path, plain.coarsen(Y=2, X=2).mean()).axis("X").size is None
    with pytest.warns(UserWarning, match="pixel numbers"):
        assert saved(tmp_path, plain.interp(X=np.arange(0, 19, 0.5))).axis("X").size is None
    given = plain.assign_coords({name: 0.1 * np.arange(20) for name in "YX"})
    assert saved(tmp_path, given).axis("X").micrometers == 0.1
    corrected = kreg.read(tmp_path / "out.ome.tif").copy()
    for name in "YX":
        corrected[name].attrs["units"] = "mm"
    assert saved(tmp_path / "other", corrected).axis("X").micrometers == 100


def test_metres_and_the_milliseconds_of_nd2_are_understood(tmp_path):
    coords = {"T": [0, 2000.0], "Y": 4e-8 * np.arange(20), "X": 4e-8 * np.arange(20)}
    image = xr.DataArray([PLANE] * 2, coords, attrs={"metadata": {"experiment": []}})
    back = kreg.read(kreg.write(tmp_path / "a.ome.tif", image))
    assert (float(back["T"][1]), float(back["X"][1])) == pytest.approx((2, 0.04))


def test_imagejs_origin_is_kept(tmp_path):
    told = {"unit": "micron", "xorigin": 10.0, "yorigin": 20.0}
    tifffile.imwrite(tmp_path / "a.tif", PLANE, imagej=True, resolution=(10, 10), metadata=told)
    assert float(kreg.read(tmp_path / "a.tif")["X"][10]) == pytest.approx(0)
    with tifffile.TiffFile(kreg.write(tmp_path / "b.tif", tmp_path / "a.tif")) as tif:
        assert told.items() - {("unit", "micron")} <= tif.imagej_metadata.items()


def ngff(path, scale, **more):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.create_array("0", data=PLANE)
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    group.attrs.update(multiscales=[{"version": "0.4", "axes": axes, "datasets": [level]}], **more)
    return path


def test_ngff_labels_and_a_negative_scale(tmp_path):
    path = ngff(tmp_path / "a.ome.zarr", [-1, 1], **{"image-label": {}})
    assert np.array_equal(kreg.read(path).sel(Y=-3), PLANE[3])
    assert files.read_image(kreg.write(tmp_path / "b.ome.zarr", path)).labels
    with pytest.raises(ValueError, match="series"):
        kreg.read(path, series=5)


def test_bioformats2raw_keeps_the_optics_beside_its_images(tmp_path):
    lens = files.Optics(na=1.4, refractive_index=1.518, emission_nm=(520,))
    axes = tuple(map(files.Axis, "YX"))
    files.write_image(files.ImageFile(PLANE, axes, optics=lens), tmp_path / "a.ome.tif")
    zarr.open_group(root := tmp_path / "a.ome.zarr", mode="w", zarr_format=2).create_group("OME")
    ngff(root / "0", [1, 1])
    (root / "OME/METADATA.ome.xml").write_text(
        tifffile.tiffcomment(tmp_path / "a.ome.tif"), "utf-8"
    )
    assert files.read_image(root).optics.emission_nm == (520,)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a"])
@pytest.mark.parametrize("kind", ["image", "labels"])
def test_naparis_own_writer_keeps_its_files(name, kind):
    manager = npe2.PluginManager()
    manager.discover()
    for plugin in (None, "napari"):
        assert manager.get_writer(name, [kind], plugin)[0].command.startswith("napari.")
    assert manager.get_writer(name, ["image"], "napari-kreg")[0].command == "napari-kreg.write"


def test_an_output_that_is_held_open_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch):
    target = kreg.write(tmp_path / "a.npy", kreg.inpaint(PLANE, PLANE == 50))
    before, replace = {p: p.read_bytes() for p in tmp_path.iterdir()}, Path.replace

    def refuse(source, destination):
        if destination == target:
            raise PermissionError(13, "in use")
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(PermissionError, match="close the program"):
        kreg.write(target, kreg.inpaint(PLANE + 1, PLANE < 3))
    assert len(before) == 2 and all(path.read_bytes() == old for path, old in before.items())
    (kept,) = tmp_path.glob("unsaved-*/a.npy")
    assert kreg.read(kept).attrs["record"]["filled"]["pixels"] == 3


def test_an_invalid_name_is_called_by_its_own_path(tmp_path):
    with pytest.raises(OSError) as raised:
        kreg.write(tmp_path / f"{'a' * 300}.npy", PLANE)
    assert ".napari-kreg" not in str(raised.value)


def test_a_wildcard_works_under_brackets(tmp_path):
    kreg.write(tmp_path / "day [1]" / "a.tif", PLANE)
    assert (
        main(["find-defects", str(tmp_path / "day [1]" / "*.tif"), "-o", f"{tmp_path}/out/"]) == 0
    )


def test_sigma_is_spelt_out_where_it_cannot_be_shown():
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    console._write("σ = 2 µm", stream)
    assert stream.buffer.getvalue().decode("cp1252").strip() == "sigma = 2 µm"


def test_a_containers_memory_quota_counts(tmp_path):
    (tmp_path / "memory.max").write_text("2000000\n")
    assert available_memory(tmp_path) == 2_000_000
