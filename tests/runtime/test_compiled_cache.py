import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import napari_kreg
from napari_kreg.runtime.cache import COMPILED_SOURCES

PACKAGE = Path(napari_kreg.__file__).parent
CALLER = """
from napari_kreg.runtime.helper import VALUE
from napari_kreg.runtime.jit import compiled

@compiled
def value():
    return VALUE
"""
FULL_DISK = """
from numba.core.caching import IndexDataCacheFile
def refuse(*args):
    raise OSError(28, "No space left on device")
IndexDataCacheFile._save_data = refuse
"""


@pytest.fixture
def run(tmp_path):
    """Call a compiled function whose helper holds `value`; gives its result and its cache hits."""
    runtime = shutil.copytree(PACKAGE / "runtime", tmp_path / "napari_kreg" / "runtime")
    (runtime.parent / "__init__.py").touch()
    (runtime / "caller.py").write_text(CALLER)

    def call(value, before=""):
        (runtime / "helper.py").write_text(f"VALUE = {value}")
        code = f"{before}\nfrom napari_kreg.runtime.caller import value as f\n"
        code += "print(f(), len(f.stats.cache_hits))"
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", code]
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).split()

    return call


def test_code_is_reused_until_a_helper_changes_even_if_the_disk_then_fills(run):
    assert run(1) == ["1", "0"]
    assert run(1) == ["1", "1"]
    assert run(2, FULL_DISK) == ["2", "0"]
    assert run(2) == ["2", "0"]


def test_a_damaged_cache_is_replaced(run, tmp_path):
    run(1)
    for path in (tmp_path / "cache").rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert run(1) == ["1", "0"]
    assert run(1) == ["1", "1"]


def test_all_compiled_code_is_in_the_fingerprint():
    marks = (b"@compiled", b"@helper", b"@operation")
    files = {path for path in PACKAGE.rglob("*.py") if any(m in path.read_bytes() for m in marks)}
    assert files <= {path for pattern in COMPILED_SOURCES for path in PACKAGE.glob(pattern)}


@pytest.mark.parametrize(
    "change",
    [
        "del caching.Cache._index_key",
        "del caching.CacheImpl.locator",
        "del options.DefaultOptions._nrt, cpu._options_mixin._nrt, caching.IndexDataCacheFile",
    ],
)
def test_a_numba_without_a_private_name_costs_only_the_cache_and_is_mentioned_once(run, change):
    before = "import sys; sys.stderr = sys.stdout\n"
    before += f"from numba.core import caching, cpu, options\n{change}\n"
    before += "from napari_kreg.runtime.jit import compiled; import os; compiled(os.path.join)"
    words = run(3, before)
    assert words[-2:] == ["3", "0"]
    assert " ".join(words).count("cannot keep compiled code") == 1
