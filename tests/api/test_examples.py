import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import napari_kreg

PACKAGE = Path(napari_kreg.__file__).parent
WITH_EXAMPLES = [
    ".".join(("napari_kreg", *path.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(
        ".__init__"
    )
    for path in sorted(PACKAGE.rglob("*.py"))
    if b">>> " in path.read_bytes()
]
PUBLIC = [
    function
    for name in ("", ".analysis", ".degrade", ".psf")
    for module in [importlib.import_module(f"napari_kreg{name}")]
    for function in (getattr(module, member) for member in module.__all__)
    if inspect.isfunction(function)
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted > 0 == failed


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__name__)
def test_every_public_function_describes_its_parameters_and_has_an_example(function):
    text = inspect.getdoc(function)
    headings = re.findall(r"(?m)^\**([\w, ]+)(?: :.*)?\n    ", text)
    assert set(inspect.signature(function).parameters) <= set(", ".join(headings).split(", "))
    assert "Returns\n" in text
    assert ">>> " in text
    assert "$" not in text


def test_the_manuals_compressed_sensing_example():
    manual = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    (example,) = (c for c in re.findall(r"```python\n(.*?)```", manual, re.S) if "matrix" in c)
    names = {}
    exec(example, names)
    assert names["result"].converged
