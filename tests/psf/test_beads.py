import argparse
import doctest
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, signal

from napari_kreg import files, psf
from napari_kreg.cli import beads as command
from napari_kreg.cli.console import Console
from napari_kreg.cli.parser import _add_files
from napari_kreg.image.model import calibrated
from napari_kreg.plugin import samples

SIGMAS = np.array([2.0, 1.3, 1.7])
GOOD = np.array([(12.3, 20.5, 20.2), (11.6, 22.1, 60.7), (12, 60.4, 19.5), (12.8, 100.2, 60.4)])
GOOD = np.vstack([GOOD, [(11.4, 99.7, 21.3), (12.5, 20.3, 100.5)]])


def field(centres, heights=1000.0, shape=(25, 120, 120), sigmas=SIGMAS):
    grid, photons = np.moveaxis(np.indices(shape), 0, -1), np.full(shape, 10.0)
    for centre, height in zip(centres, np.broadcast_to(heights, len(centres)), strict=True):
        photons += height * np.exp(-0.5 * (((grid - centre) / sigmas) ** 2).sum(-1))
    return 100.0 + np.random.default_rng(0).poisson(photons)


def error(found, sigmas):
    true = psf.gaussian(sigmas, found.shape)
    return np.abs(found - true).max() / true.max()


def test_only_sound_single_beads_are_averaged():
    clump, cut, saturated = [(12, 60, 60), (12, 62.5, 61)], (12, 1, 80), (12, 60, 100)
    image = field([*GOOD, *clump, cut, saturated], [1000] * 9 + [8000])
    image = np.minimum(image, 4000)
    image[:, 100, 100] = 3000
    before, found = image.copy(), psf.find_beads(image)
    assert len(found) == len(GOOD)
    assert np.linalg.norm(found[:, None] - GOOD, axis=-1).min(axis=0).max() < 0.1
    measured = psf.from_beads(image)
    assert measured.sum() == pytest.approx(1)
    assert error(measured, SIGMAS) < 0.03
    assert not psf.problems(measured)
    np.testing.assert_array_equal(image, before)


def test_a_lazy_plane_on_an_uneven_background():
    image = field(GOOD[:, 1:], shape=(120, 120), sigmas=SIGMAS[1:]) + np.linspace(0, 40, 120)
    assert error(psf.from_beads(da.from_array(image, 50)), SIGMAS[1:]) < 0.04


def test_given_points_snap_to_their_beads():
    image = field(GOOD)
    assert error(psf.from_beads(image, centers=GOOD[:2] + 1.5), SIGMAS) < 0.04
    with pytest.raises(ValueError, match="cut off"):
        psf.from_beads(image, centers=[(12, 1, 1)])
    with pytest.raises(ValueError, match="no beads at"):
        psf.from_beads(image, centers=[(12, 80, 90)])


def test_the_beads_own_size_is_removed():
    # A sphere 4 px wide on a grid five times as fine, seen from above.
    ball = (np.linalg.norm(np.indices((21, 21, 21)) - 10, axis=0) <= 10).sum(axis=0)
    fine = np.zeros((600, 600))
    fine[tuple(np.rint(5 * GOOD[:, 1:]).astype(int).T)] = 1
    fine = ndimage.gaussian_filter(signal.fftconvolve(fine, ball, "same"), 5 * 1.5)[::5, ::5]
    image = np.random.default_rng(0).poisson(10 + 2e4 * fine / fine.max())
    assert error(psf.from_beads(image), (1.5, 1.5)) > 0.2
    assert error(psf.from_beads(image, spacing=(0.05, 0.05), bead_diameter=0.2), (1.5, 1.5)) < 0.05
    with pytest.raises(ValueError, match="unit of spacing"):
        psf.from_beads(image, spacing=(0.05, 0.05), bead_diameter=200)


def test_the_samples_widefield_psf_is_recovered():
    ((image, look, _),) = samples.bead_field()
    found = psf.from_beads(image)
    true = psf.from_optics(na=1.2, wavelength=0.52, spacing=look["scale"], shape=found.shape)
    assert np.abs(found - true).max() < 0.05 * true.max()


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (field(GOOD[:2]), "Too few beads: 2 usable"),
        (field([]), "no beads"),
        (np.ones((32, 32)), "no beads"),
        (np.minimum(field(GOOD), 500), "6 saturated"),
        (field(GOOD)[11:14], "above and below the focus"),
        (np.ones((2, 3, 32, 32)), "one channel"),
    ],
)
def test_unusable_images_are_named(image, words):
    with pytest.raises(ValueError, match=words):
        psf.from_beads(image)


def test_spots_of_many_shapes_are_not_taken_for_beads():
    image = np.random.default_rng(0).normal(0, 0.001, (200, 200))
    for number, start in enumerate(np.mgrid[30:200:45, 30:200:45].reshape(2, -1).T):
        steps = np.outer(np.arange(-4, 5), [np.sin(number), np.cos(number)])
        image[tuple(np.rint(start + steps).astype(int).T)] += 1 - np.abs(np.arange(-4, 5)) / 12
    with pytest.raises(ValueError, match="differ too much in shape"):
        psf.from_beads(ndimage.gaussian_filter(image, 0.9))


def test_widths_are_a_gaussians():
    found = psf.widths(psf.gaussian(SIGMAS), (3, 1, 1))
    np.testing.assert_allclose(found, np.sqrt(8 * np.log(2)) * SIGMAS * (3, 1, 1), rtol=0.01)


def test_the_command_writes_a_calibrated_psf(tmp_path, capsys):
    source, target = tmp_path / "beads.ome.tif", tmp_path / "psf.ome.tif"
    axes = tuple(calibrated(*pair, "µm") for pair in zip("ZYX", (0.2, 0.1, 0.1), strict=True))
    files.write_image(files.ImageFile(field(GOOD).astype(np.uint16), axes), source)
    parser = argparse.ArgumentParser()
    _add_files(parser)
    command.add_flags(parser)
    assert command.run(parser.parse_args([str(source), "-o", str(target)]), Console()) == 0
    assert "beads. FWHM in µm: Z 0.9" in capsys.readouterr().out
    written = files.read_image(target).squeezed()
    assert [axis.micrometers for axis in written.axes] == [0.2, 0.1, 0.1]
    assert error(np.asarray(written.data), SIGMAS) < 0.03


@pytest.mark.parametrize("module", [psf.beads, psf.measured, psf.models, psf.sizes])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > 0 == failed


def plane_of_beads(height=3000.0):
    rng = np.random.default_rng(1)
    centres = np.mgrid[20:160:40, 20:160:40].reshape(2, -1).T + rng.uniform(-2, 2, (16, 2))
    return field(centres, height * rng.uniform(0.7, 1, 16), (160, 160), 1.5)


Y, X = np.indices((160, 160))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda image: np.pad(image, 10),
        lambda image: ndimage.rotate(image, 20, order=1),
        lambda image: image + 3 * X + Y,
        lambda image: image + 100 * (X > 112),
        lambda image: image + 40 * np.sin(X / 11) * np.cos(Y / 17),
    ],
    ids=["padding", "rotated", "slope", "step", "bumps"],
)
def test_the_ground_does_not_become_haze(spoil):
    found = psf.from_beads(spoil(plane_of_beads()))
    y, x = np.indices(found.shape) - np.reshape(found.shape, (2, 1, 1)) // 2
    assert found[np.hypot(y, x) > 8].sum() < 0.02


def test_saturated_beads_are_known_after_a_dark_frame_and_a_flat_field():
    rng = np.random.default_rng(0)
    bright = np.where(X < 80, plane_of_beads(12000), plane_of_beads())
    image = (np.minimum(bright, 4095) - rng.normal(100, 2, X.shape)) / rng.normal(1, 0.01, X.shape)
    assert psf.find_beads(image)[:, 1].min() > 80
    with pytest.raises(ValueError, match="8 saturated"):
        psf.from_beads(image[:, :80])
    with pytest.raises(ValueError, match="16 found, 16 saturated"):  # their tops are no padding
        psf.from_beads(np.minimum(plane_of_beads(40000), 4095))


def test_beads_keep_to_memory():
    image = np.pad(plane_of_beads(), (0, 800), constant_values=np.nan)
    expected = psf.from_beads(plane_of_beads())
    tracemalloc.start()
    found = psf.from_beads(image, memory="10MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
    assert psf.widths(found) == pytest.approx(psf.widths(expected), rel=0.01)
    with pytest.raises(ValueError, match="raise memory"):
        psf.find_beads(image, memory="100kB")
