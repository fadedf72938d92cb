import importlib
import pkgutil
import warnings

import numpy as np
import pytest

import napari_kreg as kreg
from napari_kreg.runtime import loops, pixelwise, threads, vectors, warning
from napari_kreg.runtime.pixelwise import Pixelwise, Sum

RNG = np.random.default_rng(0)

ODD = np.float32([0, -0.0, 1, -2.5, 0.1, 1e-30, 3e38, np.inf, -np.inf, np.nan])
OPERATIONS = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "less": lambda a, b: a < b,
    "greater": lambda a, b: a > b,
    "minimum": lambda a, b: np.minimum(a, b),
    "maximum": lambda a, b: np.maximum(a, b),
    "sqrt": lambda a, b: np.sqrt(a),
    "absolute": lambda a, b: np.abs(a),
    "square": lambda a, b: np.square(a),
    "constants": lambda a, b: (1 / a, b * 0.1, np.maximum(0.1, a), a > 0.1),
    "comparisons as numbers": lambda a, b: ((a > 0) + (b > 0), 1 - (a < b), Sum(a > b)),
}


@pytest.fixture
def break_llvmlite(monkeypatch):
    """A function that does so until the test ends."""

    def forget():
        pixelwise._compiled.cache_clear()
        warning.warn_once.cache_clear()

    def refuse(self, speed):
        raise RuntimeError("LLVM IR parsing error")

    def now():
        forget()
        monkeypatch.setattr(loops.Loop, "finish", refuse)
        monkeypatch.setattr(loops, "_calling", loops._calling.__wrapped__)
        monkeypatch.setattr(loops, "_entries", {})

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "napari-kreg is slower")
        yield now
    forget()


@pytest.fixture(params=["compiled", "numpy"])
def either_way(request, break_llvmlite):
    if request.param == "numpy":
        break_llvmlite()


@Pixelwise
def mixed(a, b, c):
    low = np.minimum(np.sqrt(np.abs(a)), 2 - b) * (a > c)
    return low / (1 + np.square(b)), Sum(np.maximum(a, b) - c), a * (b < 0.5)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (3, 1, 1, 7), (2, 3, 5, 8), (1, 1, 700, 1301)])
@pytest.mark.parametrize("kind", ["whole", "number", "by channel", "shared", "strided"])
def test_a_formula_gives_what_numpy_gives(shape, kind, either_way):
    a, b, whole = RNG.normal(size=(3, *shape)).astype(np.float32)
    forms = {"whole": whole, "number": 0.25, "by channel": whole[:, :1, :1, :1]}
    c = (forms | {"shared": whole[:1], "strided": whole[..., ::-1]})[kind]
    first, total, last = mixed.formula(a, b, c)
    found = mixed(a, b, c)
    np.testing.assert_allclose(found[0], first, atol=1e-6)
    assert found[1] == pytest.approx(np.sum(total.terms, dtype=float), rel=1e-6, abs=1e-5)
    np.testing.assert_array_equal(found[2], last)


def test_results_may_replace_arguments_and_sums_ignore_the_threads(either_way):
    a, b = RNG.normal(size=(2, 1_000_003)).astype(np.float32)
    with threads.limit(1):
        expected = mixed(a, b, 0)
    assert mixed(a, b, 0, out=(b, a))[1] == expected[1]
    np.testing.assert_array_equal(b, expected[0])
    np.testing.assert_array_equal(a, expected[2])


def test_room_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match="do not match"):
        mixed(np.ones(9), np.ones(9), 0, out=(np.ones(8, np.float32), None))


def test_an_argument_that_is_returned_is_not_yet_written_over(either_way):
    a, b = np.zeros(9, np.float32), np.ones(9, np.float32)
    Pixelwise(lambda a, b: (b, a))(a, b, out=(a, b))
    assert a.all() and not b.any()


def test_every_operation_is_tried():
    known = pixelwise._ARITHMETIC | pixelwise._COMPARISONS | pixelwise._FUNCTIONS
    assert known.keys() <= OPERATIONS.keys()


@pytest.mark.parametrize("name", OPERATIONS)
def test_numpy_gives_the_compiled_result_of_each_operation(name, break_llvmlite):
    formula, (a, b) = Pixelwise(OPERATIONS[name]), np.meshgrid(ODD, ODD)
    assert pixelwise._compiled(formula, (True, True))
    compiled = formula(a, b)
    break_llvmlite()
    np.testing.assert_equal(formula(a, b), compiled)


def test_numpy_gives_the_compiled_result_of_each_formula_of_the_method(break_llvmlite):
    names = pkgutil.walk_packages(kreg.method.__path__, "napari_kreg.method.")
    modules = [vectors, *(importlib.import_module(found.name) for found in names)]
    formulas = {one for m in modules for one in vars(m).values() if isinstance(one, Pixelwise)}
    assert len(formulas) > 20
    values, compiled = np.random.default_rng(0).uniform(0.5, 2, (12, 1001)), {}
    for one in formulas:
        count = one.formula.__code__.co_argcount
        assert pixelwise._compiled(one, (True,) * count)
        compiled[one] = values[:count], one(*values[:count])
    break_llvmlite()
    for one, (arguments, expected) in compiled.items():
        # The compiled code may round a product and a sum as one.
        pairs = zip(pixelwise._each(one(*arguments)), pixelwise._each(expected), strict=True)
        for found, wanted in pairs:
            np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5)


def test_a_restoration_survives_a_new_llvmlite_with_one_warning(break_llvmlite):
    image = np.random.default_rng(0).poisson(50 + 30 * np.sin(np.arange(40) / 4), (40, 40))
    expected = kreg.deblur(image, 1.0, quality="fast").image
    break_llvmlite()
    with pytest.warns(RuntimeWarning, match="is slower") as caught:
        found = kreg.deblur(image, 1.0, quality="fast").image
    assert len(caught) == 1
    np.testing.assert_allclose(found, expected, atol=0.1)
