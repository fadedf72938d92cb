"""From a file, through the functions, to a file that says how it was made."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray

import napari_kreg as kreg
from napari_kreg import analysis, files
from napari_kreg.files import ImageFile, Optics, streams
from napari_kreg.image import Axis, Plane, record
from napari_kreg.recipe import Recipe
from napari_kreg.resolve.inputs import as_image

FAST = {"quality": "fast"}
AXES = (
    Axis("T", 500, "millisecond"), Axis("C"), Axis("Z", 0.4, "micrometer"),
    Axis("Y", 100, "nanometer"), Axis("X", 100, "nanometer"),
)  # fmt: skip


@pytest.fixture
def raw(tmp_path):
    data = np.random.default_rng(0).poisson(200, (2, 2, 3, 20, 24)).astype(np.uint16)
    lens = Optics(1.2, 1.333, False, (520.0, 610.0), modality="WideField")
    image = ImageFile(data, AXES, ("GFP", "RFP"), channel_colors=("00FF00", "FF0000"), optics=lens)
    planes = (Plane(t, z, c, time=t + z / 10 + c / 100) for t, z, c in np.ndindex(2, 3, 2))
    files.write_image(image.with_planes(planes), tmp_path / "raw.ome.tif")
    return tmp_path / "raw.ome.tif"


def tasks_in(path):
    return [record.task_of(step) for step in record.steps_of(files.read_record(path))]


def test_an_xarray_has_micrometres_seconds_channels_and_optics(raw):
    image = kreg.read(str(raw))
    assert image.dims == tuple("TCZYX")
    np.testing.assert_array_equal(image, files.read_image(raw).data)
    np.testing.assert_allclose(image["X"], 0.1 * np.arange(24))
    np.testing.assert_allclose(image["T"], [0, 0.5])
    assert (image["X"].units, image["T"].units, image.na) == ("µm", "s", 1.2)
    assert float(image.sel(C="RFP").emission_nm) == 610


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif", "a.ome.zarr", "a.npy", "a.h5"])
def test_a_copy_says_what_the_original_says(raw, name):
    before, after = kreg.read(raw), kreg.read(kreg.write(raw.with_name(name), kreg.read(raw)))
    xarray.testing.assert_allclose(
        before.drop_vars(["C", "color"]), after.drop_vars(["C", "color"])
    )
    assert list(after["C"]) == ["GFP", "RFP"]
    assert after.na == 1.2


def test_a_selection_keeps_what_belongs_to_it(raw):
    part = kreg.read(raw).isel(T=1, C=1, Z=slice(1, None), X=slice(4, None, 2))
    saved = files.read_image(kreg.write(raw.with_name("part.ome.tif"), part))
    assert (saved.channel_names, saved.channel_colors) == (("RFP",), ("FF0000",))
    assert saved.optics.emission_nm == (610,)
    assert (saved.axis("X").micrometers, saved.axis("X").origin) == (0.2, 400)
    assert [plane.time for plane in saved.planes] == pytest.approx([1.11, 1.21])
    with pytest.warns(UserWarning, match="Y has uneven steps"):
        uneven = as_image(kreg.read(raw).isel(Y=[0, 1, 5]).assign_coords(X=np.arange(24) / 4))
    assert (uneven.axis("Y").size, uneven.axis("X").micrometers) == (None, 0.25)


def test_finer_pixels_are_smaller_and_cover_the_same_field(raw):
    plane = kreg.read(raw).isel(T=0, C=0, Z=0)
    fine = kreg.read(kreg.write(raw.with_name("a.ome.tif"), kreg.superresolve(plane, 2, **FAST)))
    np.testing.assert_allclose(fine["X"].values.reshape(-1, 2).mean(axis=1), plane["X"], atol=1e-9)


def test_a_chain_is_recorded_whole_across_files_and_selections(raw):
    hole = np.zeros((20, 24), bool)
    hole[3, 5:9] = True
    kreg.write(raw.with_name("hole.png"), hole)
    filled = kreg.inpaint(kreg.read(raw).isel(T=0, Z=0), raw.with_name("hole.png"), **FAST)
    one = kreg.write(raw.with_name("one.ome.tif"), kreg.denoise(filled, **FAST))
    turned = kreg.read(one).isel(Y=slice(2, None), X=slice(None, None, -1))
    two = kreg.write(raw.with_name("two.tif"), kreg.destripe(turned, along="Y"))

    assert tasks_in(two) == ["inpaint", "denoise", "destripe"]
    first, second, _ = record.steps_of(files.read_record(two))
    assert (first["source"], first["mask"]) == ("raw.ome.tif", "hole.png")
    np.testing.assert_array_equal(record.filled_of(files.read_record(two)), hole[2:, ::-1])
    again = Recipe.from_dict(second["recipe"]).run(filled.image)
    np.testing.assert_array_equal(again.image, kreg.read(one))


def test_bare_arrays_get_a_record_with_their_gaps_and_warnings(tmp_path):
    image = np.random.default_rng(0).normal(100, 5, (24, 24))
    image[4, 4] = np.nan
    with pytest.warns(UserWarning) as said:
        result = kreg.deblur(image, np.pad([[1.0]], [(0, 4), (2, 2)]), **FAST)
    image[5, 5] = np.nan
    saved = files.read_record(kreg.write(tmp_path / "a.tif", pickle.loads(pickle.dumps(result))))
    assert np.argwhere(record.filled_of(saved)).tolist() == [[4, 4]]
    assert str(said[0].message) in saved["warnings"]


def test_a_bare_photograph_stays_in_colour_and_masked_pixels_stay_missing(tmp_path):
    photo = np.random.default_rng(0).integers(0, 255, (12, 12, 3), np.uint8)
    for number, value in enumerate([photo, kreg.inpaint(photo, np.eye(12), channel_axis=-1)]):
        assert kreg.read(kreg.write(tmp_path / f"{number}.tif", value)).dims == tuple("YXS")
    saved = kreg.read(kreg.write(tmp_path / "a.tif", np.ma.masked_equal(np.eye(4, dtype="u2"), 1)))
    np.testing.assert_array_equal(saved.isnull(), np.eye(4))


def test_stripes_that_frames_share_are_recorded():
    rng = np.random.default_rng(0)
    striped = rng.normal(100, 1, (6, 48, 48)) + rng.normal(0, 3, (48, 1))
    frames = xarray.DataArray(striped, dims=tuple("TYX"))
    shared = analysis.shared_stripes(striped, along=-1)
    assert shared is not None
    saved = kreg.read(kreg.destripe(frames, along="X", shared=shared)).record["recipe"]
    assert (saved["task"], saved["along"]) == ("destripe", -1)


def test_a_cut_along_z_is_saved_as_a_plane(raw):
    cut = kreg.read(kreg.write(raw.with_name("a.ome.tif"), kreg.read(raw).isel(T=0, Y=3)))
    assert (cut.dims, float(cut["Y"][1])) == (tuple("CYX"), 0.4)


def test_no_input_and_no_foreign_file_is_written_over(raw):
    mask = kreg.write(raw.with_name("mask.tif"), np.eye(20, 24, dtype=np.uint8))
    first = kreg.write(raw.with_name("first.tif"), kreg.inpaint(raw, mask, **FAST))
    result = kreg.destripe(kreg.inpaint(kreg.read(first)[0, 0, 0] * 2, mask, **FAST), along="X")
    for path in (first, mask):
        with pytest.raises(ValueError, match="over or into an input"):
            kreg.write(path, result, overwrite=True)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        kreg.write(raw, result)
    for _ in range(2):
        assert tasks_in(kreg.write(raw.with_name("b.tif"), result))[-1] == "destripe"


def test_a_large_file_stays_unread_until_it_is_written(raw, monkeypatch):
    monkeypatch.setattr(streams, "LAZY_ABOVE_BYTES", 0)
    part = kreg.read(raw).isel(T=0, Z=0)
    result = kreg.inpaint(part, np.eye(20, 24), **FAST)
    assert part.chunks
    assert result.image.chunks
    saved = kreg.read(kreg.write(raw.with_name("a.ome.tif"), result))
    assert saved.record["filled"]["pixels"] == 20
    off = np.eye(20, 24) == 0
    np.testing.assert_array_equal(saved.values[:, off], part.values[:, off])
    assert isinstance(kreg.destripe(raw, along="Y").image, np.ndarray)


def test_advice_names_no_flag(tmp_path):
    import h5py

    with h5py.File(tmp_path / "two.h5", "w") as file:
        file["a"], file["b"] = np.zeros((20, 20)), np.ones((20, 20))
    with pytest.raises(ValueError, match=r"kreg.read\(path, series="):
        kreg.denoise(tmp_path / "two.h5")
    assert kreg.read(tmp_path / "two.h5", series=1).min() == 1
    with pytest.raises(TypeError, match="name first"):
        kreg.write(np.ones((4, 4)), tmp_path / "a.tif")


def test_importing_the_package_leaves_the_slow_libraries_alone():
    slow = "{'xarray', 'pandas', 'pydantic', 'dask', 'tifffile', 'napari', 'qtpy'}"
    script = f"import sys, napari_kreg; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
