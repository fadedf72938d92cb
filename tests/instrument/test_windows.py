"""Window arithmetic, checked against what NumPy cuts out with the windows."""

import math

import numpy as np
import pytest

from napari_kreg.image import windows

IMAGE = np.arange(23 * 37).reshape(23, 37)
BOX = np.s_[2:9, 30:36]


@pytest.mark.parametrize("halo", [0, 3, np.int64(3), (1, 50), np.array([4, 0])])
def test_a_piece_finds_its_own_pixels_inside_its_halo(halo):
    piece = windows.Piece.of(BOX, halo, IMAGE.shape)
    assert IMAGE[piece.around].shape == windows.shape_of(piece.around)
    np.testing.assert_array_equal(IMAGE[piece.around][piece.inner], IMAGE[BOX])
    assert windows.moved(piece.inner, windows.start_of(piece.around)) == BOX


def test_a_halo_ends_at_the_edges():
    assert windows.widened(BOX, 3, IMAGE.shape) == np.s_[0:12, 27:37]


def test_a_scaled_window_holds_the_same_scene():
    block = np.ones((2, 3), int)
    finer = np.kron(IMAGE, block)[windows.scaled(BOX, (2, 3))]
    np.testing.assert_array_equal(finer, np.kron(IMAGE[BOX], block))


def test_windows_that_are_apart_have_an_empty_overlap():
    assert windows.overlap(BOX, np.s_[0:4, 0:32]) == np.s_[2:4, 30:32]
    assert windows.shape_of(windows.overlap(BOX, np.s_[0:4, 0:5])) == (2, 0)


def test_the_middle_is_no_larger_than_the_array():
    assert windows.middle(IMAGE.shape, 30) == np.s_[0:23, 3:33]
    assert windows.middle(IMAGE.shape, (1, 3)) == windows.window_at((11, 17), (1, 3))


def test_marks_are_bounded_together_or_apart():
    marks = np.zeros(IMAGE.shape, bool)
    assert not IMAGE[windows.bounds(marks)].size
    assert windows.boxes_around(marks, (5, 5)) == []
    marks[BOX] = marks[20, 3] = True
    assert windows.bounds(marks) == np.s_[2:21, 3:36]
    assert windows.boxes_around(marks, (5, 99)) == [BOX, np.s_[20:21, 3:4]]
    assert windows.boxes_around(marks, (99, 99)) == [windows.bounds(marks)]


@pytest.mark.parametrize("cut", [windows.tiles, windows.equal_tiles])
def test_tiles_cover_each_pixel_once(cut):
    covered = np.zeros(IMAGE.shape, int)
    for tile in cut(IMAGE.shape, 10):
        assert max(windows.shape_of(tile)) <= 10
        covered[tile] += 1
    assert (covered == 1).all()


def test_equal_cuts_leave_no_sliver():
    assert windows.shape_of(windows.cuts(21, 10)) == (10, 10, 1)
    assert windows.shape_of(windows.equal_cuts(21, 10)) == (7, 7, 7)


def test_pieces_fit_the_memory_or_say_what_they_need():
    found = windows.pieces((100, 200), (4, 4), 8, 20_000)
    assert max(8 * math.prod(windows.shape_of(piece.around)) for piece in found) <= 20_000
    assert sum(math.prod(windows.shape_of(piece.own)) for piece in found) == 100 * 200
    with pytest.raises(ValueError, match="raise memory"):
        windows.pieces((100, 200), (4, 4), 8, 1000)
