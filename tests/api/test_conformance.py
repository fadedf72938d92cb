"""Every form of an argument, through every entry that takes it: all accept it, or all refuse it."""

import inspect
import warnings
from functools import partial

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import analysis
from napari_kreg.cli import main
from napari_kreg.degrade import degrade
from napari_kreg.files import ImageFile, read_image, write_image
from napari_kreg.image import Axis
from napari_kreg.options import OPTIONS, TASKS
from napari_kreg.recipe import Recipe

RNG = np.random.default_rng(0)
STACK = 100 * ndimage.gaussian_filter(RNG.random((2, 3, 20, 24)), (0, 0, 2, 2))
STACK = (STACK + RNG.normal(0, 0.3, STACK.shape)).astype(np.float32)
STACK[..., 13, 17] += 60  # a hot pixel, for find_defects
PLANE = STACK[0, 0]
HOLE = np.zeros(PLANE.shape, bool)
HOLE[7:9, 5:12] = True
FAST = {"quality": "fast"}


def through_a_recipe(task, image, mask=None, **settings):
    return Recipe(task=task, **FAST, **settings).run(image, mask).image


def restoring(function, **usual):
    return lambda image, **given: function(image, **FAST, **usual | given).image


def checked(image, mask=None, **given):
    return analysis.check_fill(
        image, hole_in(image, given) if mask is None else mask, **FAST, **given
    ).rmse


def grainy(image, mask=None, **given):
    return analysis.add_grain(image, hole_in(image, given) if mask is None else mask, **given)


def doubted(image, mask=None, **given):
    mask = hole_in(image, given) if mask is None else mask
    return analysis.uncertainty(image, mask, image, **FAST, **given)


def scored(image, mask=None, **given):
    try:
        other = np.asarray(
            getattr(image, "data", image) if hasattr(image, "dims") else image, float
        )
        other = other + np.random.default_rng(2).normal(0, 1, other.shape)
    except (TypeError, ValueError, np.exceptions.ComplexWarning):
        other = PLANE
    scores = analysis.metrics(image, other, mask, **given)
    return (scores.whole if mask is None else scores.region).rmse


def hole_in(image, given):
    try:
        shape = np.shape(getattr(image, "data", image) if hasattr(image, "dims") else image)
    except ValueError:
        return HOLE
    return np.random.default_rng(1).random(shape) < 0.05


AXES = {"image", "channel_axis", "spatial_axes"}
SOLVED = AXES | {"mask", "spacing", "noise"}
ENTRIES = {
    "inpaint": (restoring(kreg.inpaint), SOLVED),
    "denoise": (restoring(kreg.denoise), SOLVED),
    "deblur": (restoring(kreg.deblur, psf=0.7), SOLVED | {"psf"}),
    "superresolve": (restoring(kreg.superresolve, factor=1), SOLVED | {"psf", "factor"}),
    "inpaint recipe": (partial(through_a_recipe, "inpaint", mask_grow=1), SOLVED),
    "superresolve recipe": (
        partial(through_a_recipe, "superresolve", factor=1),
        SOLVED | {"psf", "factor"},
    ),
    "check_fill": (checked, SOLVED),
    "uncertainty": (doubted, SOLVED),
    "add_grain": (grainy, AXES | {"mask"}),
    "metrics": (scored, AXES | {"mask"}),
    "find_defects": (analysis.find_defects, AXES),
    "baselines": (
        lambda *a, **k: [*analysis.baselines(*a, **k, iterations=3).values()][-1],
        AXES | {"mask", "psf", "factor"},
    ),
    "degrade": (lambda *a, **k: degrade(*a, **k).image, AXES | {"psf", "factor", "noise level"}),
}


class Labelled:
    """Stands for an xarray."""

    def __init__(self, data):
        self.data, self.dims = data, ("y", "x")


def in_zarr(array):
    return zarr.create_array({}, data=array, chunks=(8,) * array.ndim)


COLOUR = {"image": STACK[:, 0], "channel_axis": 0}
WHOLE = np.broadcast_to(HOLE, STACK.shape)
SQUARE, SQUARE_HOLE = STACK[0, :, :, :20], HOLE[:, :20]
BELL = kreg.psf.gaussian([0.7, 0.9])

# Each form, and the plain one that it must equal, if there is one.
ACCEPTED = {
    "image as a list": ({"image": PLANE.tolist()}, {"image": PLANE.astype(float)}),
    "image in Dask": ({"image": da.from_array(PLANE, 9)}, {}),
    "image in Zarr": ({"image": in_zarr(PLANE)}, {}),
    "image with labels": ({"image": Labelled(PLANE)}, {}),
    "image big-endian": ({"image": PLANE.astype(">f4")}, {}),
    "image masked nowhere": ({"image": np.ma.masked_array(PLANE, False)}, {}),
    "image of integers": ({"image": PLANE.astype(np.uint8)}, None),
    "image of one line": ({"image": STACK[0, 0].ravel()}, None),
    "mask of numbers": ({"mask": 7.0 * HOLE}, {"mask": HOLE}),
    "mask as a list": ({"mask": HOLE.tolist()}, {"mask": HOLE}),
    "mask in Zarr": ({"mask": in_zarr(HOLE)}, {"mask": HOLE}),
    "mask of one plane": ({"image": STACK[0], "mask": HOLE}, {"image": STACK[0], "mask": WHOLE[0]}),
    "mask with an axis of one": (
        {"image": STACK[0], "mask": HOLE[None]},
        {"image": STACK[0], "mask": HOLE},
    ),
    "mask without channels": (
        {"image": STACK, "channel_axis": 0, "mask": WHOLE[0]},
        {"image": STACK, "channel_axis": 0, "mask": WHOLE},
    ),
    "mask of a square, axes reversed": (
        {"image": SQUARE, "spatial_axes": (2, 1), "mask": SQUARE_HOLE},
        {
            "image": SQUARE,
            "spatial_axes": (2, 1),
            "mask": np.broadcast_to(SQUARE_HOLE, SQUARE.shape),
        },
    ),
    "mask in the order of the axes": (
        {"spatial_axes": (1, 0), "mask": HOLE.T},
        {"spatial_axes": (1, 0), "mask": HOLE},
    ),
    "axes from the end": (COLOUR | {"channel_axis": -3, "spatial_axes": [-2, -1]}, COLOUR),
    "axes as an array": ({"spatial_axes": np.arange(2)}, {}),
    "one axis": ({"image": STACK[0].reshape(3, -1), "spatial_axes": 1}, None),
    "one spacing": ({"spacing": 0.1}, {}),
    "one spacing in a list": ({"spacing": [0.1]}, {}),
    "spacing of every axis": (COLOUR | {"spacing": (9, 1, 2)}, COLOUR | {"spacing": (1, 2)}),
    "noise for each channel": (COLOUR | {"noise": np.array([0.3, 0.3])}, COLOUR | {"noise": 0.3}),
    "noise by name": ({"noise": "poisson"}, {"noise": kreg.PoissonGaussian()}),
    "psf as widths": ({"psf": [0.7, 0.7]}, {"psf": 0.7}),
    "psf as one width": ({"psf": [0.7], "spatial_axes": (0, 1)}, {"psf": 0.7}),
    "psf as a list": ({"psf": (3 * BELL).tolist()}, {"psf": BELL}),
    "psf in Dask": ({"psf": da.from_array(BELL)}, {"psf": BELL}),
    "psf of one line": (
        {"psf": np.hanning(7), "spatial_axes": (0, 1)},
        {"psf": np.hanning(7)[None]},
    ),
    "psf for each channel": (COLOUR | {"psf": {1: BELL, 0: (0.7, 0.9)}}, COLOUR | {"psf": BELL}),
    "factor as a float": ({"factor": 2.0}, {"factor": (2, 2)}),
    "factor in a list": ({"factor": [2], "spatial_axes": (0, 1)}, {"factor": 2}),
}
REFUSED = {
    "image": [PLANE + 1j, PLANE.astype(str), PLANE[:0], 3.0, [[1, 2], [3]]],
    "mask": [HOLE[1:], HOLE.T, HOLE.astype(str), WHOLE],
    "channel_axis": [2, 0.5, True, "c"],
    "spatial_axes": [(0, 0), (), (0, 2), (0.5, 1)],
    "spacing": [0, (1, -1), (1, 1, 1), np.nan, "fine"],
    "noise": [-1, "pink", [1, 2], np.inf],
    "psf": [
        -1,
        "wide",
        np.zeros((3, 3)),
        BELL * np.nan,
        np.ones((3, 3, 3)),
        {1: 1.0},
        {0: 1, 1: 2},
    ],
    "factor": [0, 1.5, (2, 2, 2), True],
}


def entries_for(*forms):
    return [
        name for name, (_, takes) in ENTRIES.items() if all(set(f) <= takes for f in forms if f)
    ]


def call(entry, form):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        given = {"image": PLANE} | form
        return np.asarray(ENTRIES[entry][0](given.pop("image"), **given))


_plain_results = {}


def plainly(entry, form):
    """Many forms are compared with the same plain one."""
    key = entry, *((name, id(value)) for name, value in form.items())
    if key not in _plain_results:
        _plain_results[key] = call(entry, form)
    return _plain_results[key]


@pytest.mark.parametrize(
    ("form", "entry"),
    [(form, entry) for form, pair in ACCEPTED.items() for entry in entries_for(*pair)],
)
def test_a_form_means_the_same_everywhere(form, entry):
    given, plain = ACCEPTED[form]
    found = call(entry, given)
    assert np.isfinite(found).all()
    if plain is not None:
        assert found.any()
        np.testing.assert_allclose(found, plainly(entry, plain), rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "index", "entry"),
    [
        (n, i, entry)
        for n, forms in REFUSED.items()
        for i in range(len(forms))
        for entry in entries_for([n])
    ],
)
def test_a_bad_form_is_refused_everywhere_and_by_name(name, index, entry):
    called = {"image": "image|reference", "mask": "mask|region", "channel_axis": "axis"}
    called |= {"spatial_axes": "axes|axis", "psf": "psf|width|axes", "factor": "factor|axes"}
    with pytest.raises((ValueError, TypeError), match=f"(?i){called.get(name, name)}"):
        call(entry, {name: REFUSED[name][index]})


def test_degrade_blurs_each_channel_with_its_own_psf():
    both = degrade(STACK[:, 0], psf={0: 1.0, 1: 3.0}, channel_axis=0)
    np.testing.assert_array_equal(both.image[1], degrade(STACK[1, 0], psf=3.0).image)
    assert both.psf[1].shape == (25, 25)


@pytest.mark.parametrize("task", ["inpaint", "denoise", "deblur"])
def test_opacity_is_copied_by_recipes_and_commands_alike(task, tmp_path):
    rgba = np.moveaxis(np.concatenate([STACK[0], STACK[1, :1]]), 0, -1)
    own = {"psf": 0.7} if task == "deblur" else {}
    result = through_a_recipe(task, rgba, HOLE, alpha=True, channel_axis=-1, **own)
    np.testing.assert_array_equal(result[..., 3], rgba[..., 3])
    colours = getattr(kreg, task)(rgba[..., :3], mask=HOLE, channel_axis=-1, **FAST, **own)
    np.testing.assert_array_equal(result[..., :3], colours.image)

    write_image(ImageFile(rgba, tuple(map(Axis, "YXS")), alpha=True), tmp_path / "in.npy")
    np.save(tmp_path / "mask.npy", HOLE)
    flags = ["--mask", tmp_path / "mask.npy", "--quality", "fast", *["--sigma", "0.7"] * bool(own)]
    assert main([task, *map(str, [tmp_path / "in.npy", "-o", tmp_path / "out.npy", *flags])]) == 0
    np.testing.assert_array_equal(read_image(tmp_path / "out.npy").data, result)


@pytest.mark.parametrize("task", TASKS)
def test_signatures_and_recipes_follow_the_tables(task):
    parameters = inspect.signature(getattr(kreg, task)).parameters
    assert set(parameters) == {"image", *TASKS[task].keywords}
    for name, parameter in parameters.items():
        assert parameter.default in (OPTIONS[name].default, parameter.empty)
        if name in Recipe.model_fields:
            assert Recipe.model_fields[name].default == OPTIONS[name].default
