import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import napari_kreg as kreg
from napari_kreg.runtime import blas, loops, progress, threads, warning
from napari_kreg.runtime.jit import compiled_loop


@compiled_loop
def _add(start, stop, table, scale, whole, negate, pair, out):
    for i in range(start, stop):
        value = scale * table[i, 1] + whole + pair[0] * pair[1]
        out[i] += -value if negate else value


def _check(items, chunk, scale=0.1, negate=False, step=1):
    table, out = np.random.default_rng(items).random((items, 4))[:, ::step], np.zeros(items)
    threads.run(_add, items, chunk, table, scale, -7, negate, (2, 3), out)
    np.testing.assert_allclose(out, (scale * table[:, 1] - 1) * (1 - 2 * negate), atol=1e-12)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_each_item_is_done_once_and_arguments_arrive_whole(count):
    rng = np.random.default_rng(count)
    with threads.limit(count):
        for items, chunk in zip(rng.integers(0, 400, 300), rng.integers(1, 30, 300), strict=True):
            _check(int(items), chunk)
        _check(100, 7, np.float32(0.25), np.True_, step=2)


def test_callers_on_several_threads_do_not_mix():
    def work(seed):
        with threads.limit(3):
            for items in range(seed, 500, 7):
                _check(items, 3)

    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(work, range(4)))) == 4


def test_a_cancel_stops_the_job_and_leaves_the_threads_usable(monkeypatch):
    def cancel():
        raise kreg.Cancelled

    _check(100, 1)
    out = np.zeros(200_000)
    with threads.limit(1), monkeypatch.context() as patch, pytest.raises(kreg.Cancelled):
        patch.setattr(progress, "report", cancel)
        threads.run(_add, len(out), 1, np.ones((len(out), 4)), 0.1, -7, False, (2, 3), out)
    assert np.count_nonzero(out) == 1
    with threads.limit(2):
        _check(100, 1)


def test_a_numba_that_calls_its_code_otherwise_costs_only_the_threads(monkeypatch):
    def missing(*args):
        raise AttributeError("call_conv")

    monkeypatch.setattr(loops, "_calling", missing)
    monkeypatch.setattr(loops, "_entries", {})
    warning.warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="only one core"):
        _check(50, 7)


def test_the_users_blas_threads_come_back_after_the_last_of_overlapping_runs():
    def counts():
        return {one["num_threads"] for one in blas._libraries().info()}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = counts(), blas.on_one_thread(), blas.on_one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_works_and_both_exit_while_helpers_still_watch():
    code = """
import os, numpy as np
from napari_kreg.runtime import threads, vectors
ones = np.ones(200_000, "f")
with threads.limit(3):
    vectors.dot(ones, ones)
    child = os.fork()
    status = child and os.waitpid(child, 0)[1]
    print(status, vectors.dot(ones, ones), flush=True)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120)
    assert printed.split() == ["0", "200000.0"] * 2
