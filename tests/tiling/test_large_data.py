import tracemalloc

import dask.array as da
import numpy as np
import pytest
import zarr
from references import noisy, psnr, scattered, scene
from scipy import ndimage

import napari_kreg as kreg

IMAGE = noisy(ndimage.gaussian_filter(scene((288, 320)), 1, mode="wrap"), 0.02)
MASK = scattered(IMAGE.shape, 0.5)
TASKS = {
    "inpaint": lambda image, **options: kreg.inpaint(image, MASK, **options),
    "denoise": lambda image, **options: kreg.inpaint(image, MASK, keep_known=False, **options),
    "deblur": lambda image, **options: kreg.deblur(image, 1.0, **options),
    "wrap": lambda image, **options: kreg.deblur(image, 1.0, boundary="wrap", **options),
    "superresolve": lambda image, **options: kreg.superresolve(image, (1, 2), **options),
}
SMALL = "22MB"


def regions(result):
    return len({step["region"] for step in result.history})


@pytest.mark.parametrize("task", TASKS)
def test_tiles_leave_no_seams(task):
    whole, tiled = TASKS[task](IMAGE), TASKS[task](IMAGE, memory=SMALL)
    assert regions(whole) == 1 < regions(tiled)
    assert psnr(tiled.image, whole.image) >= 50


def test_tiled_volumes_leave_no_seams():
    volume = noisy(ndimage.gaussian_filter(scene((12, 72, 96)), 1, mode="wrap"), 0.02)
    whole, tiled = (
        kreg.deblur(volume, (1, 1, 1), quality="fast", memory=m) for m in (None, "36MB")
    )
    assert regions(tiled) > 1
    assert psnr(tiled.image, whole.image) >= 50


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("wrap", [lambda a: da.from_array(a, chunks=70), zarr.array])
def test_lazy_arrays_give_the_same_result_lazily(task, wrap):
    lazy = TASKS[task](wrap(IMAGE), memory=SMALL, quality="fast")
    assert isinstance(lazy.image, da.Array)
    assert not lazy.history
    eager = TASKS[task](IMAGE, quality="fast")
    assert lazy.settings["noise"] == eager.settings["noise"]
    assert psnr(lazy.image.compute(), eager.image) >= 50
    assert regions(lazy) > 1


@pytest.mark.parametrize("memory", [None, "24MB"])
def test_a_lazy_tcyx_stack_with_a_lazy_mask_and_guide(memory):
    plane = np.stack([IMAGE[:200], 9 * IMAGE[::-1][:200]])
    stack, mask = np.stack([plane, 2 * plane]), np.zeros((200, 320), bool)
    mask[:, 158:161] = True
    options = {"channel_axis": 1, "quality": "fast"}
    lazy = kreg.inpaint(
        da.from_array(stack, chunks=(2, 1, 90, 90)), zarr.array(mask),
        guide=da.from_array(stack[:, 0]), memory=memory, **options,
    ).image  # fmt: skip
    eager = kreg.inpaint(stack, mask, guide=stack[:, 0], **options).image
    assert psnr(lazy.compute() / 18, eager / 18) >= 50


def test_only_what_is_asked_for_is_read():
    read = set()

    def chunk(block_id=None):
        read.add(block_id)
        return IMAGE[None, :128, :128]

    huge = da.map_blocks(chunk, chunks=((1,) * 3, (128,) * 40, (128,) * 40), meta=IMAGE[None, :0])
    result = kreg.deblur(huge, 1.0, memory="40MB", quality="fast")
    assert 0 < len(read) <= 64
    assert np.isfinite(result.image[2, :10, :10].compute()).all()
    assert len(read) < 160
    assert 1 not in {time for time, _, _ in read}


def test_an_unconverged_lazy_tile_warns():
    result = kreg.deblur(da.from_array(IMAGE[:64, :64]), 1.0, max_iter=1, quality="fast")
    with pytest.warns(kreg.ConvergenceWarning):
        result.image.compute(scheduler="synchronous")
    assert not result.converged


@pytest.mark.parametrize(
    ("task", "quality"),
    [*((task, "fast") for task in TASKS), ("inpaint", "best"), ("deblur", "best")],
)
def test_working_memory_stays_in_the_budget(task, quality):
    kreg.deblur(IMAGE[:32, :32], 1.0, mask=MASK[:32, :32], quality=quality)  # compiles
    kreg.inpaint(IMAGE[:32, :32], MASK[:32, :32], quality=quality)
    tracemalloc.start()
    result = TASKS[task](IMAGE, memory=30e6, quality=quality)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - 2 * result.image.nbytes < 30e6


def test_the_search_margins_of_many_channels_stay_in_the_budget():
    image = np.random.default_rng(0).random((12, 150, 300), np.float32)
    mask = np.zeros(image.shape[1:], bool)
    mask[::40, ::40] = True
    kreg.inpaint(image[:, :32, :32], mask[:32, :32], channel_axis=0)  # compiles
    tracemalloc.start()
    kreg.inpaint(image, mask, channel_axis=0, memory=40e6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - 2 * image.nbytes < 40e6
