import numpy as np
import pytest

from napari_kreg.runtime.tables import interpolated


@pytest.mark.parametrize("spread", [0, 1e-3, 1, 1e4])
def test_a_table_is_read_as_numpy_reads_it(spread):
    rng = np.random.default_rng(0)
    knots = np.sort(rng.normal(size=300) ** 5)
    values, image = np.cumsum(rng.random(300)), np.float32(spread * rng.normal(size=(1, 40, 50)))
    np.testing.assert_allclose(
        interpolated(image, knots, values), np.interp(image, knots, values), rtol=1e-6
    )
