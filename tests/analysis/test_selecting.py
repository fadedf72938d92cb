import json

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from napari_kreg.analysis import Likeness, Selection, select

ROWS, COLUMNS = np.indices((128, 128))
STROKE = np.clip((7 - abs(ROWS - 64 - 25 * np.sin(COLUMNS / 30))) / 2, 0, 1)


def specimen(seed=0, shape=(128, 128)):
    rng = np.random.default_rng(seed)
    blobs = ndimage.gaussian_filter(rng.normal(size=shape), 3)
    return 150 + 8 * blobs / blobs.std() + rng.normal(0, 1.5, shape)


def disc(row, column, radius=5):
    return ndimage.gaussian_filter(1.0 * (np.hypot(ROWS - row, COLUMNS - column) < radius), 1)


def covered(cover, seed=0, colour=10):
    return specimen(seed) * (1 - cover) + colour * cover


def inked(layer, corner=200, ink=(1.5, 0.45, 0.9)):
    tissue = data.immunohistochemistry()[corner:, corner:][:128, :128]
    return np.rint(tissue * np.exp(-layer[..., None] * ink)).astype(np.uint8)


def assert_takes(mask, cover):
    assert mask.dtype == bool
    assert mask[cover > 0.1].all()
    assert not mask[ndimage.distance_transform_edt(cover <= 0.1) > 4].any()


@pytest.mark.parametrize("colour", [10, 100, 255])
@pytest.mark.parametrize("click", [(30, 40), (32.4, 37.6)])
def test_a_click_takes_one_speck_with_its_rim_and_alike_takes_the_rest(colour, click):
    image = covered(disc(30, 40) + disc(90, 100), colour=colour)
    before = image.copy()
    assert_takes(select(image, [click]), disc(30, 40))
    assert_takes(select(image, [click], alike=True), disc(30, 40) + disc(90, 100))
    np.testing.assert_array_equal(image, before)


@pytest.mark.parametrize("channel_axis", [0, -1])
def test_a_translucent_stroke_is_followed_across_tissue(channel_axis):
    slide = np.moveaxis(inked(STROKE), -1, channel_axis)
    assert_takes(select(slide, [(64, 0)], channel_axis=channel_axis), STROKE)


def test_alike_reaches_every_plane_and_a_click_only_its_own():
    covers = np.stack([disc(30, 40), 0 * ROWS, disc(80, 20)])
    stack = np.stack([covered(cover, seed) for seed, cover in enumerate(covers)], axis=1)
    click, axes = [(30, 0, 40)], {"spatial_axes": (0, 2)}
    assert select(stack, click, **axes).any(axis=(0, 2)).tolist() == [True, False, False]
    mask = select(stack, click, alike=True, **axes)
    assert not mask[:, 1].any()
    assert_takes(mask[:, 2], covers[2])


def test_a_bead_is_followed_through_a_volume():
    radius = np.linalg.norm(np.indices((24, 40, 40)).T - (12, 20, 20), axis=-1).T
    volume = specimen(shape=radius.shape) + 200 * (radius < 4)
    assert_takes(select(volume, [(12, 20, 20)], spatial_axes=(0, 1, 2)), radius < 4)


def test_a_click_on_a_lazy_image_reads_a_window_and_the_slider_reads_nothing():
    image, read = np.tile(specimen(), (16, 16)), set()
    image[1024:1152, 1024:1152] = covered(disc(64, 64))

    def noted(block, block_id=None):
        read.add(block_id)
        return block

    lazy = da.from_array(image, 256, name=False).map_blocks(noted, meta=image[:0, :0])
    selection = Selection(lazy, [(1088, 1088)])
    np.testing.assert_array_equal(selection.mask(), select(image, [(1088, 1088)]))
    assert len(read) <= 9
    read.clear()
    tight, usual, loose = (selection.mask(looseness) for looseness in (-0.5, 0, 0.5))
    assert not read
    assert (tight <= usual).all() and (usual <= loose).all()
    assert tight.sum() < usual.sum() < loose.sum()


def test_not_this_leaves_out_all_of_that_colour():
    wanted, others = disc(20, 30) + disc(100, 30), disc(20, 90) + disc(100, 90)
    image = specimen() * (1 - 0.4 * wanted - 0.7 * others)
    assert select(image, [(20, 30)], alike=True)[100, 90]
    assert_takes(select(image, [(20, 30)], alike=True, exclude=[(20, 90)]), wanted)


def test_not_this_tells_specks_from_a_hair_of_their_colour():
    hair, specks = 1.0 * (abs(ROWS - 64) < 3), disc(20, 30, 3) + disc(100, 90, 3)
    image = covered(hair + specks)
    assert select(image, [(64, 64)], alike=True)[100, 90]
    assert_takes(select(image, [(64, 64)], alike=True, exclude=[(20, 30)]), hair)


def test_not_this_cuts_off_what_touches_the_clicked_speck():
    image = covered(np.minimum(disc(64, 58, 6) + disc(64, 68, 6), 1))
    assert select(image, [(64, 58)])[64, 70]
    mask = select(image, [(64, 58)], exclude=[(64, 69)])
    assert mask[60:69, 53:61].all() and not mask[:, 68:].any()


@pytest.mark.parametrize(("factor", "dtype"), [(1, "u1"), (16, "u2"), (257, "u2"), (1 / 255, "f4")])
def test_a_saved_likeness_finds_its_marks_at_any_bit_depth(factor, dtype):
    def soiled(layer, corner, bar):
        slide = inked(layer, corner)
        slide[bar] = 0
        return slide

    first = soiled(STROKE, 200, np.s_[10:15, 20:70])
    learnt = Selection(first, [(64, 0), (12, 40)], channel_axis=-1).likeness
    like = Likeness.from_dict(json.loads(json.dumps(learnt.to_dict())))
    assert like == learnt
    cover = STROKE.T.copy()
    cover[bar := np.s_[100:105, 90:125]] = 1
    second = (soiled(STROKE.T, 180, bar) * float(factor)).astype(dtype)
    assert_takes(select(second, like=like, channel_axis=-1), cover)
    clean = (inked(0 * STROKE) * float(factor)).astype(dtype)
    assert not select(clean, like=like, channel_axis=-1).any()
    with pytest.raises(ValueError, match=r"learnt on 3 channel.* has 1"):
        select(second[..., 0], like=like)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved.pop("white"), "lacks 'white'"),
        (lambda saved: saved.update(marks=[]), "one mark or more"),
        (lambda saved: saved["marks"][0].update(hue=1), "unknown field 'hue'"),
        (lambda saved: saved["marks"][0].update(mixing="ink"), "mixing is 'ink'"),
        (lambda saved: saved["marks"][0].update(width=0), "width is 0"),
        (lambda saved: saved["marks"][0].update(background=[1, 2]), "background is .* list of 1"),
    ],
)
def test_a_damaged_likeness_names_its_fault(change, message):
    saved = Selection(covered(disc(30, 40)), [(30, 40)]).likeness.to_dict()
    change(saved)
    with pytest.raises(ValueError, match=message):
        Likeness.from_dict(saved)


@pytest.mark.parametrize(
    ("image", "points", "message"),
    [
        (specimen(), [(128, 3)], "outside the image"),
        (specimen(), [(-1, 3)], "outside the image"),
        (specimen(), [(np.nan, 3)], "outside the image"),
        (specimen(), [(1, 2, 3)], "give 2 indices"),
        (specimen(), [], "at least one point"),
        (np.full((64, 64), 7), [(30, 30)], "does not stand out"),
        (np.random.default_rng(0).normal(size=(64, 64)), [(30, 30)], "does not stand out"),
        (244 + (disc(30, 30) > 0.5), [(30, 30)], "does not stand out"),
        (np.rint(240 - 200 * disc(64, 64, 20)), [(64, 94)], "does not stand out"),
        (np.where(ROWS < 40, np.nan, specimen()), [(30, 30)], "NaN"),
    ],
)
def test_a_click_on_nothing_says_why(image, points, message):
    with pytest.raises(ValueError, match=message):
        select(image, points)


def test_a_speck_beside_nan_is_taken():
    image = np.where(ROWS < 20, np.nan, covered(disc(30, 40)))
    assert_takes(select(image, [(30, 40)], alike=True), disc(30, 40))


def test_most_of_a_frame_is_never_selected_in_silence():
    grid = 1.0 * ((ROWS % 20 < 3) | (COLUMNS % 40 < 3))
    with pytest.raises(ValueError, match="% of the frame"):
        select(covered(grid), [(61, 66)], looseness=1)
    with pytest.warns(UserWarning, match="% of a frame"):
        select(covered(1.0 * (ROWS % 15 < 3)), [(61, 66)], alike=True, looseness=1)
