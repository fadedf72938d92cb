import threading

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_kreg as kreg
from napari_kreg import psf


@pytest.fixture
def stack(scene):
    return np.stack([scene + 30 * plane for plane in range(5)])


def settings_of(layer):
    return layer.metadata["napari-kreg"]["settings"]


def test_each_plane_with_a_flat_mask(viewer, open_panel, run, stack, hole):
    viewer.add_image(np.where(hole, 0, stack))
    viewer.add_labels(hole)
    result = run(open_panel("Inpaint"))
    assert np.abs(result.data - stack).max() < 100
    assert len(settings_of(result)["spatial_axes"]) == 2


def test_this_plane_lands_on_that_plane(viewer, open_panel, run, stack, hole):
    source = viewer.add_image(np.where(hole, 0, stack), scale=(4, 1, 1), translate=(10, 0, 0))
    viewer.add_labels(hole)
    viewer.dims.set_point(0, 22)
    panel = open_panel("Inpaint")
    panel.scope.value = "this plane"
    result = run(panel)
    assert np.array_equal(result.data, [kreg.inpaint(stack[3], hole, quality="fast").image])
    assert result.data_to_world((0, 5, 6)) == pytest.approx(source.data_to_world((3, 5, 6)))


def test_planes_follow_the_displayed_axes(viewer, open_panel, run, stack, hole):
    viewer.add_image(np.moveaxis(np.where(hole, 0, stack), 0, -1))
    viewer.add_labels(np.dstack([hole] * 5), name="mask")
    viewer.dims.order = (2, 0, 1)
    result = run(open_panel("Inpaint"))
    assert list(settings_of(result)["spatial_axes"]) == [0, 1]
    assert np.abs(np.moveaxis(result.data, -1, 0) - stack).max() < 100


def test_a_volume_fills_a_missing_slice(viewer, open_panel, run, stack):
    damaged = stack[:, :24, :24].copy()
    damaged[2] = np.nan
    viewer.add_image(damaged, scale=(2, 0.5, 0.5))
    panel = open_panel("Inpaint")
    panel.scope.value = "volume"
    result = run(panel)
    assert list(settings_of(result)["spacing"]) == [2, 0.5, 0.5]
    assert np.abs(result.data[2] - stack[2, :24, :24]).mean() < 25


def test_a_3d_psf_selects_volume(viewer, open_panel, run, stack):
    viewer.add_image(stack[:, :24, :24])
    viewer.add_image(psf.gaussian([0.5, 1, 1]), name="PSF")
    panel = open_panel("Deblur")
    assert panel.scope.value == "volume"
    assert len(settings_of(run(panel))["spatial_axes"]) == 3


def test_rgba_keeps_its_opacity(viewer, open_panel, press, scene, hole):
    clean = np.dstack([scene / 4, scene / 5, scene / 6, 255 - 99 * hole]).astype(np.uint8)
    damaged = clean.copy()
    damaged[hole > 0, :3] = 0
    viewer.add_image(damaged)
    viewer.add_labels(hole)
    panel = open_panel("Inpaint")
    for box in (*panel._extras.values(), panel._checks.uncertainty):
        box.value = True
    result, *extras = press(panel)
    assert [layer.ndim for layer in extras] == [2] * 4, panel.status.value
    assert result.rgb and np.array_equal(result.data[..., 3], clean[..., 3])
    assert np.abs(result.data - clean.astype(int)).max() < 25


def test_a_narrow_stack_is_not_mistaken_for_rgb(viewer, open_panel, run):
    viewer.add_image(np.ones((40, 40, 3)), rgb=False)
    assert not run(open_panel("Inpaint")).rgb


def test_a_channel_axis_may_have_a_mask_per_channel(viewer, open_panel, run, stack, hole):
    mask = np.zeros(stack.shape, np.uint8)
    mask[1] = hole
    viewer.add_image(np.where(mask, 0, stack))
    viewer.add_labels(mask)
    panel = open_panel("Inpaint")
    panel._source.channel_axis.value = 0
    result = run(panel)
    assert settings_of(result)["channel_axis"] == 0
    assert np.array_equal(result.data[mask == 0], stack[mask == 0])
    assert np.abs(result.data - stack).max() < 100


def test_separate_layers_are_restored_together(viewer, open_panel, press, stack, hole):
    channels = [stack[0], (stack[1] / 4).astype(np.uint8)]
    green = viewer.add_image(channels[1], name="actin", colormap="green")
    viewer.add_image(channels[0], name="nuclei", colormap="blue")
    viewer.add_labels(hole)
    panel = open_panel("Inpaint")
    panel._source.other_layers.value = [green]
    actin, nuclei = press(panel)
    expected = kreg.inpaint(np.stack(channels), hole, channel_axis=0, quality="fast").image
    assert np.array_equal(nuclei.data, expected[0])
    assert actin.data.dtype == np.uint8 and np.array_equal(actin.data, np.rint(expected[1]))
    assert (actin.name, actin.colormap.name) == ("actin inpainted", "green")


def test_multiscale_layers_use_full_resolution(viewer, open_panel, run, scene, hole):
    viewer.add_image([scene, scene[::2, ::2]], multiscale=True)
    viewer.add_labels(hole)
    assert np.array_equal(
        run(open_panel("Inpaint")).data, kreg.inpaint(scene, hole, quality="fast").image
    )


def test_a_lazy_stack_is_restored_as_it_is_browsed(
    viewer, open_panel, press, scene, hole, monkeypatch
):
    read, restored_in, save = [], set(), np.save

    def spy(*arguments):
        restored_in.add(threading.current_thread().name)
        save(*arguments)

    monkeypatch.setattr(np, "save", spy)

    def plane(block_id):
        read.append(block_id[0])
        return np.where(hole, 0, scene + block_id[0])[None]

    chunks = ((1,) * 300, (48,), (56,))
    lazy = da.map_blocks(plane, chunks=chunks, meta=np.empty((0, 0, 0), np.float32))
    viewer.add_image(lazy, contrast_limits=(0, 1000))
    viewer.add_labels(hole)
    panel = open_panel("Inpaint")
    for box in panel._extras.values():
        box.value = True
    added = press(panel)
    assert [isinstance(layer.data, da.Array) for layer in added] == [True] * 4, panel.status.value
    assert len(set(read)) < 100 and "browse" in panel.details.value
    assert [layer.visible for layer in added] == [True] * 4
    assert len(restored_in) == 1 and "MainThread" not in restored_in
    result = added[0].data
    assert np.abs(np.asarray(result[77]) - scene - 77).max() < 100
    read.clear()
    np.asarray(result[77])
    assert read == []


def test_a_zarr_layer_with_shapes_all_at_once(viewer, open_panel, run, stack, hole, tmp_path):
    stored = zarr.create_array(tmp_path / "a", data=np.where(hole, 0, stack), chunks=(1, 24, 56))
    viewer.add_image(stored)
    viewer.add_shapes([[[20, 10], [23, 39]]], shape_type="rectangle", name="damage")
    panel = open_panel("Inpaint")
    panel._all_blocks.value = True
    result = run(panel)
    stored[:] = 0  # nothing is left to be read
    assert np.abs(np.asarray(result.data) - stack).max() < 100


def test_a_large_lazy_plane_becomes_multiscale(viewer, open_panel, run, scene, hole, monkeypatch):
    monkeypatch.setattr("napari_kreg.plugin.layers.results._LARGEST_TEXTURE", 50)
    lazy = da.from_array(np.where(hole, 0, scene), 32)
    viewer.add_image([lazy, lazy[::2, ::2]], multiscale=True)
    viewer.add_labels(hole)
    result = run(open_panel("Inpaint"))
    assert result.multiscale and np.abs(np.asarray(result.data[0]) - scene).max() < 100


def test_this_plane_of_a_lazy_stack(viewer, open_panel, run, stack, hole):
    viewer.add_image(da.from_array(stack, (1, 48, 56)))
    viewer.add_labels(hole)
    panel = open_panel("Inpaint")
    panel.scope.value = "this plane"
    result = run(panel)
    assert isinstance(result.data, np.ndarray) and result.data.shape == (1, 48, 56)
