import numpy as np
import pytest

from napari_kreg.runtime import threads
from napari_kreg.runtime.pixelwise import Pixelwise, Sum

RNG = np.random.default_rng(0)


@Pixelwise
def mixed(a, b, c):
    low = np.minimum(np.sqrt(np.abs(a)), 2 - b) * (a > c)
    return low / (1 + np.square(b)), Sum(np.maximum(a, b) - c), a * (b < 0.5)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (3, 1, 1, 7), (2, 3, 5, 8), (1, 1, 700, 1301)])
@pytest.mark.parametrize("kind", ["whole", "number", "by channel", "shared", "strided"])
def test_a_formula_gives_what_numpy_gives(shape, kind):
    a, b, whole = RNG.normal(size=(3, *shape)).astype(np.float32)
    forms = {"whole": whole, "number": 0.25, "by channel": whole[:, :1, :1, :1]}
    c = (forms | {"shared": whole[:1], "strided": whole[..., ::-1]})[kind]
    first, total, last = mixed.formula(a, b, c)
    found = mixed(a, b, c)
    np.testing.assert_allclose(found[0], first, atol=1e-6)
    assert found[1] == pytest.approx(np.sum(total.terms, dtype=float), rel=1e-6, abs=1e-5)
    np.testing.assert_array_equal(found[2], last)


def test_results_may_replace_arguments_and_sums_ignore_the_threads():
    a, b = RNG.normal(size=(2, 1_000_003)).astype(np.float32)
    with threads.limit(1):
        expected = mixed(a, b, 0)
    assert mixed(a, b, 0, out=(b, a))[1] == expected[1]
    np.testing.assert_array_equal(b, expected[0])
    np.testing.assert_array_equal(a, expected[2])


def test_room_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match="do not match"):
        mixed(np.ones(9), np.ones(9), 0, out=(np.ones(8, np.float32), None))
