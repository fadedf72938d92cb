import os

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from references import noisy, scene

import napari_kreg as kreg
from napari_kreg.tiling import reading

IMAGE = noisy(scene((256, 384)), 0.02)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


def restored(image):
    return kreg.deblur(image, 1.0, quality="fast", memory="16MB").image


def test_a_task_uses_only_its_workers_threads(client):
    assert client.submit(reading.worker_threads).result() == 1


def test_the_result_survives_a_worker_lost_in_mid_run(client, tmp_path):
    marker = tmp_path / "lost"

    def lose_a_worker_once(block, block_id=None):
        if block_id == (0, 1) and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    source = da.from_array(IMAGE, chunks=96)
    expected = restored(source).compute(scheduler="synchronous")
    result = restored(source.persist()).map_blocks(lose_a_worker_once, meta=IMAGE[:0, :0])
    np.testing.assert_array_equal(result.compute(), expected)
    assert marker.exists()


def test_a_stack_of_several_tiles_has_the_same_pixels_with_and_without_a_cluster(client):
    counts = np.random.default_rng(0).poisson(200 * scene((8, 48, 260))).astype(np.uint16)
    options = {"psf": (1.0, 1.2, 1.2), "quality": "fast", "memory": "40MB"}
    result = kreg.deblur(da.from_array(counts, chunks=64), **options).image
    assert result.npartitions > 1
    np.testing.assert_array_equal(result.compute(), result.compute(scheduler="synchronous"))
