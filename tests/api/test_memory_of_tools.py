"""The functions beside the restorations keep to `memory` too."""

import tracemalloc

import numpy as np
import pytest

import napari_kreg as kreg
from napari_kreg.degrade import degrade


@pytest.mark.parametrize("boundary", ["unknown", "wrap"])
def test_degrading_in_slabs_gives_the_same_blur(boundary):
    rng = np.random.default_rng(0)
    image, psf = rng.random((2, 90, 2, 301), np.float32), rng.random((4, 6))
    options = {"psf": psf, "factor": 2, "boundary": boundary, "missing": "random"}
    whole = degrade(image, channel_axis=2, **options)
    tracemalloc.start()
    cut = degrade(image, channel_axis=2, memory="300kB", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(cut.image, whole.image, atol=1e-6)
    assert peak < 300e3 + cut.image.nbytes + cut.mask.nbytes
    with pytest.raises(ValueError, match="raise memory"):
        degrade(image, channel_axis=2, memory="10kB", **options)


def test_running_out_of_memory_is_explained():
    def exhaust(_):
        raise MemoryError

    with pytest.raises(MemoryError, match="ran out of memory in destripe: lower memory"):
        kreg.destripe(np.zeros((16, 16)), progress=exhaust)


def test_a_result_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="this machine has"):
        kreg.destripe(np.broadcast_to(np.uint8(0), (10**6, 10**4, 10**4)))
