import doctest
import re
from pathlib import Path

import pytest

from napari_kreg.api import general, tasks


@pytest.mark.parametrize("module", [tasks, general])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > 0 == failed


def test_the_manuals_compressed_sensing_example():
    manual = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    (example,) = (c for c in re.findall(r"```python\n(.*?)```", manual, re.S) if "matrix" in c)
    names = {}
    exec(example, names)
    assert names["result"].converged
