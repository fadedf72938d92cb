import threading

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from npe2 import PluginManifest
from qtpy.QtWidgets import QFileDialog

from napari_kreg import files
from napari_kreg.files import ImageFile, Optics
from napari_kreg.image import Axis

OPTICS = Optics(1.2, 1.333, False, (461.0, 610.0), (405.0, 561.0), "WideField")
AXES = (
    Axis("C"),
    Axis("Z", 0.4, "micrometer"),
    Axis("Y", 0.1, "micrometer"),
    Axis("X", 0.1, "micrometer"),
)


@pytest.fixture
def microscope_file(tmp_path, scene):
    pixels = np.array([[scene[:24, :28]] * 3, [scene[24:, 28:]] * 3], np.uint16)
    looks = {"channel_names": ("DNA", "actin"), "channel_colors": ("0000FF", "FF8000")}
    path = tmp_path / "cells.ome.tif"
    files.write_image(ImageFile(pixels, AXES, optics=OPTICS, **looks), path)
    return path


@pytest.fixture
def channels(viewer, microscope_file):
    return viewer.open(microscope_file, plugin="napari-kreg")


def test_the_reader_offers_every_format():
    (reader,) = PluginManifest.from_distribution("napari-kreg").contributions.readers
    endings = tuple(pattern.removeprefix("*") for pattern in reader.filename_patterns)
    assert [suffix for suffix in files.SUFFIXES if not suffix.endswith(endings)] == []


@pytest.mark.parametrize(("brightest", "shown"), [(7, 7), (200, 255), (0, 255)])
def test_a_few_counted_photons_do_not_open_as_a_black_picture(viewer, tmp_path, brightest, shown):
    tifffile.imwrite(tmp_path / "counts.tif", brightest * np.eye(16, dtype=np.uint8))
    (layer,) = viewer.open(tmp_path / "counts.tif", plugin="napari-kreg")
    assert tuple(layer.contrast_limits) == (0, shown)


def test_each_channel_becomes_a_calibrated_layer(channels, microscope_file):
    assert [layer.name for layer in channels] == ["cells DNA", "cells actin"]
    assert [layer.colormap.name for layer in channels] == ["blue", "#FF8000"]
    for layer, pixels in zip(channels, tifffile.imread(microscope_file), strict=True):
        assert np.array_equal(layer.data, pixels)
        assert tuple(layer.scale) == (0.4, 0.1, 0.1) and layer.axis_labels == ("Z", "Y", "X")
        assert {str(unit) for unit in layer.units} == {"micrometer"}


def test_a_large_file_opens_lazily_and_is_saved_in_a_worker(viewer, tmp_path, monkeypatch):
    pixels = np.random.default_rng(0).integers(0, 9, (18, 1024, 1024), np.uint8)
    tifffile.imwrite(tmp_path / "large.tif", pixels, imagej=True, metadata={"axes": "TYX"})
    (layer,) = viewer.open(tmp_path / "large.tif", plugin="napari-kreg")
    assert isinstance(layer.data, da.Array)
    threads, write = [], files.write_image

    def spy(*arguments, **keywords):
        threads.append(threading.current_thread())
        write(*arguments, **keywords)

    monkeypatch.setattr(files, "write_image", spy)
    viewer.layers.save(str(tmp_path / "copy.tif"), plugin="napari-kreg")
    assert len(threads) == 1 and threads[0] is not threading.main_thread()
    assert np.array_equal(tifffile.imread(tmp_path / "copy.tif"), pixels)


def test_every_series_of_a_file_is_opened(viewer, open_panel, tmp_path):
    with tifffile.TiffWriter(tmp_path / "wells.ome.tif") as file:
        for value in (1, 2):
            file.write(np.full((2, 20, 30), value, np.uint8), metadata={"axes": "CYX"})
    layers = viewer.open(tmp_path / "wells.ome.tif", plugin="napari-kreg")
    assert [(x.data.max(), x.visible) for x in layers] == [(2, False)] * 2 + [(1, True)] * 2
    assert open_panel("Denoise").all_channels.text == "All channels (2)"


def test_a_colour_picture_stays_one_layer(viewer, tmp_path):
    pixels = np.random.default_rng(0).integers(0, 255, (20, 30, 3), np.uint8)
    tifffile.imwrite(tmp_path / "slide.tif", pixels, photometric="rgb")
    (layer,) = viewer.open(tmp_path / "slide.tif", plugin="napari-kreg")
    viewer.layers.save(str(tmp_path / "copy.tif"), plugin="napari-kreg")
    copy = files.read_image(tmp_path / "copy.tif")
    assert layer.rgb and copy.names == "YXS" and np.array_equal(copy.data, pixels)


def test_the_optics_fill_the_form_with_a_wavelength_for_each_channel(channels, open_panel):
    panel = open_panel("Deblur")
    assert panel.image.value is channels[1] and panel.psf.value == "optics"
    panel.all_channels.native.click()
    psf = panel.recipe().psf
    assert (psf.na, psf.refractive_index, psf.wavelength_nm) == (1.2, 1.333, 610)
    panel._psf.optics.na.value = "1.1"
    panel.all_channels.native.click()
    psfs = panel.recipe().psf
    assert [(psf.na, psf.wavelength_nm) for psf in psfs.values()] == [(1.1, 461), (1.1, 610)]


def test_one_file_s_optics_are_not_lent_to_the_next(viewer, channels, open_panel, stack_file):
    panel = open_panel("Deblur")
    viewer.open(stack_file, plugin="napari-kreg")
    panel.psf.value = "optics"
    with pytest.raises(ValueError, match="is empty"):
        panel.recipe()


@pytest.mark.parametrize("name", ["out.ome.tif", "out.tif", "out.ome.zarr"])
def test_saved_channels_keep_everything(viewer, channels, open_panel, press, tmp_path, name):
    panel = open_panel("Deblur")
    panel.all_channels.value = True
    results = press(panel)
    viewer.layers.save(str(tmp_path / name), selected=True, plugin="napari-kreg")
    saved = files.read_image(tmp_path / name).squeezed()
    assert [(a.name, a.size, a.unit) for a in saved.axes] == [
        (a.name, a.size, a.unit) for a in AXES
    ]
    assert np.array_equal(saved.data, [layer.data for layer in results])
    assert (saved.channel_names, saved.channel_colors) == (("DNA", "actin"), ("0000FF", "FF8000"))
    assert saved.optics == OPTICS
    assert saved.record["recipe"] == panel.recipe().to_dict()


def test_the_button_saves_a_stack_for_fiji(viewer, open_panel, press, stack_file, monkeypatch):
    viewer.open(stack_file, plugin="napari-kreg")
    panel = open_panel("Deblur")
    panel.all_channels.value = True
    press(panel)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda _, __, start, ___: (start, ""))
    press(panel, panel.save)
    assert panel.status.value == "Saved stack deblurred.tif."
    with tifffile.TiffFile(stack_file.with_name("stack deblurred.tif")) as saved:
        assert saved.series[0].axes == "ZCYX" and saved.imagej_metadata["spacing"] == 0.3


@pytest.mark.parametrize("plugin", ["napari", "napari-kreg"])
def test_the_original_is_never_written_over(viewer, open_panel, press, qtbot, stack_file, plugin):
    before = stack_file.read_bytes()
    viewer.open(stack_file, plugin=plugin)
    panel = open_panel("Deblur")
    press(panel)
    panel.save_result(stack_file)
    qtbot.waitUntil(lambda: not panel.busy, timeout=60_000)
    assert "choose another name" in panel.status.value and stack_file.read_bytes() == before


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("target", ["plate.zarr", "link.zarr", "plate.zarr/a/result.tif"])
def test_a_store_that_holds_an_original_is_never_changed(viewer, scene, tmp_path, target):
    from napari_kreg.plugin.widgets.writer import write_layers

    plate = zarr.open_group(tmp_path / "plate.zarr", mode="w")
    for well in "ab":
        plate.create_array(well, shape=scene.shape, dtype=scene.dtype)[:] = scene
    (tmp_path / "link.zarr").symlink_to(tmp_path / "plate.zarr")
    before = contents(tmp_path)
    viewer.open(tmp_path / "plate.zarr" / "a", plugin="napari-kreg")
    with pytest.raises(ValueError, match="original that is open"):
        write_layers(str(tmp_path / target), [viewer.add_image(scene).as_layer_data_tuple()])
    assert contents(tmp_path) == before


def test_the_planes_of_an_opened_folder_are_never_written_over(viewer, scene, tmp_path):
    from napari_kreg.plugin.widgets.writer import write_layers

    for number in range(3):
        tifffile.imwrite(tmp_path / f"plane{number}.tif", scene)
    before = contents(tmp_path)
    viewer.open(tmp_path, plugin="napari")
    result = [viewer.add_image(scene + 1).as_layer_data_tuple()]
    with pytest.raises(ValueError, match="original that is open"):
        write_layers(str(tmp_path / "plane1.tif"), result)
    assert contents(tmp_path) == before
    write_layers(str(tmp_path / "result.tif"), result)
    assert np.array_equal(tifffile.imread(tmp_path / "result.tif"), scene + 1)


def test_unlike_layers_are_not_saved_as_channels(viewer, scene, tmp_path):
    from napari_kreg.plugin.widgets.writer import write_layers

    layers = [viewer.add_image(scene), viewer.add_image(scene, scale=(2, 2))]
    with pytest.raises(ValueError, match="not channels of one image"):
        write_layers(str(tmp_path / "a.tif"), [layer.as_layer_data_tuple() for layer in layers])


def test_napari_s_own_layer_is_offered_its_calibration(viewer, open_panel, microscope_file):
    (layer,) = viewer.open(microscope_file, plugin="napari")
    panel = open_panel("Deblur")
    panel._mask.add_empty()
    assert panel.calibrate.visible and tuple(layer.scale) == (1, 1, 1, 1)
    panel.calibrate.native.click()
    assert tuple(layer.scale) == tuple(panel.mask.value.scale) == (1, 0.4, 0.1, 0.1)
    assert layer.axis_labels == tuple("CZYX") and not panel.calibrate.visible
    assert [psf.wavelength_nm for psf in panel.recipe().psf.values()] == [461, 610]
