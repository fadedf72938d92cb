import json

import dask.array as da
import numpy as np
import pytest

from napari_kreg.image import record


def step(task):
    return record.step_of({"recipe": {"task": task}, "rho": 1.0}, "raw.tif", True)


def marks(shape, seed=0):
    return np.random.default_rng(seed).random(shape) < 0.1


def test_steps_are_kept_in_order_through_json():
    made = None
    for task in ("inpaint", "destripe", "denoise"):
        made = json.loads(json.dumps(record.continued(made, step(task))))
    assert [record.task_of(s) for s in record.steps_of(made)] == ["inpaint", "destripe", "denoise"]
    assert made["recipe"] == {"task": "denoise"}


@pytest.mark.parametrize("lazy", [False, True])
def test_filled_pixels_add_up_and_outlive_later_steps(lazy):
    plane, stack = marks((13, 21)), marks((3, 1, 13, 21), 1)
    made = record.continued(None, step("inpaint"), filled=plane)
    made = record.continued(made, step("inpaint"), filled=da.from_array(stack) if lazy else stack)
    made = record.continued(made, step("destripe"))
    assert np.array_equal(record.filled_of(made, stack.shape), plane | stack)
    assert record.filled_of(made, (3, 13, 20)) is None


def test_filled_pixels_follow_an_enlargement_and_a_cut():
    stack = marks((3, 6, 7))
    made = record.continued(None, step("inpaint"), filled=stack)
    made = record.cut(made, stack.shape, np.s_[1:2, :, :])
    made = record.continued(made, step("superresolve"), shape=(1, 12, 14))
    assert np.array_equal(record.filled_of(made), np.kron(stack[1], np.ones((2, 2), bool)))


def test_marks_of_an_image_that_was_cropped_stay_with_their_step():
    made = record.continued(None, step("inpaint"), filled=marks((9, 9)))
    made = record.continued(made, step("denoise"), shape=(5, 5))
    assert record.filled_of(made) is None
    assert np.array_equal(record.filled_of(made["earlier"][0]), marks((9, 9)))


@pytest.mark.parametrize("filled", [3, {}, {"shape": [4, 4], "zlib": "no"}, {"shape": "x"}])
def test_a_damaged_record_has_no_marks(filled):
    assert record.filled_of({"filled": filled, "earlier": 7}) is None
    assert record.steps_of({"filled": filled, "earlier": 7, "version": "1"}) == [{"version": "1"}]
