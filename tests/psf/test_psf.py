import numpy as np
import pytest
from scipy import ndimage, signal, special

from napari_kreg import psf


def offsets(shape):
    return np.meshgrid(*(np.arange(n) - n // 2 for n in shape), indexing="ij")


def bead(shape=(31, 31), at=(0, 0), sigma=1.8, offset=0.0, noise=0.0):
    squared = sum((axis - a) ** 2 for axis, a in zip(offsets(shape), at, strict=True))
    light = 1000 * np.exp(-squared / (2 * sigma**2))
    return light + np.random.default_rng(0).normal(offset, noise, shape)


def displacement(values):
    return np.array([np.sum(values * axis) / values.sum() for axis in offsets(values.shape)])


def shake():
    trail = np.zeros((21, 21))
    trail[3, 8:18] = np.linspace(0.3, 1, 10)
    trail[3:14, 8] = 0.3
    return ndimage.gaussian_filter(trail, 0.5)


def test_gaussian_equals_scipys_filter():
    point = np.zeros((9, 17))
    point[4, 8] = 1
    expected = ndimage.gaussian_filter(point, (1, 2), mode="constant")
    np.testing.assert_allclose(psf.gaussian([1, 2]), expected, atol=1e-12)


def test_gaussian_of_zero_width_leaves_the_axis_sharp():
    assert psf.gaussian([0, 1]).shape == (1, 9)


@pytest.mark.parametrize("shape", [(16, 16), (15, 16), (8, 15, 16)])
def test_made_psfs_are_centred_at_half_the_shape(shape):
    optics = psf.from_optics(na=1.2, wavelength=0.5, spacing=[0.1] * len(shape), shape=shape)
    for values in (optics, psf.gaussian([1] * len(shape), shape)):
        assert np.unravel_index(values.argmax(), shape) == tuple(n // 2 for n in shape)
        odd = values[tuple(slice(1 - n % 2, None) for n in shape)]
        np.testing.assert_allclose(odd, np.flip(odd), atol=1e-12)
        assert values.sum() == pytest.approx(1)


def test_optics_at_low_aperture_is_the_airy_pattern():
    values = psf.from_optics(na=0.1, wavelength=0.5, spacing=(0.2, 0.3))
    y, x = offsets(values.shape)
    v = 2 * np.pi * 0.1 / 0.5 * np.hypot(0.2 * y, 0.3 * x) + 1e-9
    np.testing.assert_allclose(values / values.max(), (2 * special.j1(v) / v) ** 2, atol=3e-3)


def test_optics_along_the_axis_is_a_squared_sinc():
    values = psf.from_optics(na=0.1, wavelength=0.5, spacing=(10, 0.2, 0.2), shape=(41, 3, 3))
    expected = np.sinc(np.arange(-20, 21) * 10 * 0.1**2 / (2 * 0.5)) ** 2
    np.testing.assert_allclose(values[:, 1, 1] / values.max(), expected, atol=5e-3)


def test_coarse_pixels_collect_the_light_of_their_area():
    coarse = psf.from_optics(na=1.0, wavelength=0.5, spacing=(0.3, 0.3), shape=(7, 7))
    fine = psf.from_optics(na=1.0, wavelength=0.5, spacing=(0.02, 0.02), shape=(105, 105))
    np.testing.assert_allclose(coarse, fine.reshape(7, 15, 7, 15).sum(axis=(1, 3)), atol=3e-3)


def test_confocal_is_the_square_of_widefield():
    optics = {"na": 1.3, "wavelength": 0.5, "spacing": (0.01, 0.01), "shape": (41, 41)}
    squared = psf.from_optics(**optics) ** 2
    confocal = psf.from_optics(**optics, confocal=True)
    np.testing.assert_allclose(confocal, squared / squared.sum(), atol=2e-3 * confocal.max())


def test_background_removal_recovers_the_bead():
    clean = bead() / bead().sum()
    cleaned = psf.remove_background(bead(offset=100, noise=3).round().astype(np.uint16))
    assert np.abs(cleaned - clean).sum() < 0.03
    assert cleaned.min() == 0


@pytest.mark.parametrize(
    ("shape", "at"), [((31, 31), (3, -4)), ((32, 30), (-0.5, 2.3)), ((20, 31, 32), (1.5, -2, 0.4))]
)
def test_centring_is_exact_to_a_fraction_of_a_pixel(shape, at):
    centred = psf.center(bead(shape, at))
    assert centred.shape == shape
    np.testing.assert_allclose(displacement(centred), 0, atol=0.02)


def test_centring_works_before_the_background_is_removed():
    measured = bead(at=(3.4, -4), offset=100, noise=3)
    np.testing.assert_allclose(
        displacement(psf.remove_background(psf.center(measured))), 0, atol=0.05
    )


def test_centring_pushes_no_light_out_of_the_frame():
    comet = np.zeros((9, 9))
    comet[4, 1:8] = [1, 0.2, 0.2, 0.2, 0.2, 0.2, 0.3]
    comet[3:6, 1] = 1
    assert psf.center(comet).shape[1] > 9


@pytest.mark.parametrize("zoom", [0.5, 2, 3, 1.37])
@pytest.mark.parametrize("shape", [(33, 33), (32, 34)])
def test_resampling_keeps_the_centre_and_scales_the_width(shape, zoom):
    resampled = psf.resample(bead(shape, sigma=3), (0.1, 0.1), (0.1 / zoom, 0.1))
    np.testing.assert_allclose(displacement(resampled), 0, atol=1e-3)
    widths = [np.sqrt(np.sum(resampled * axis**2)) for axis in offsets(resampled.shape)]
    np.testing.assert_allclose(widths, [3 * zoom, 3], rtol=0.02)
    assert resampled.min() > -1e-12


def test_a_point_source_stays_in_place_through_every_tool():
    prepared = psf.center(psf.remove_background(bead((32, 32), (2.5, -3), offset=50, noise=1)))
    point = np.zeros((81, 81))
    point[40, 40] = 1
    blurred = signal.fftconvolve(point, psf.resample(prepared, (2, 2), (1.5, 3)), mode="same")
    np.testing.assert_allclose(displacement(blurred), 0, atol=0.05)


def test_problems_name_an_offset_and_a_displacement_until_they_are_cured():
    measured = bead(at=(3, -4), offset=100, noise=3)
    background, position = psf.problems(measured)
    assert float(background.split("about ")[1].split()[0]) == pytest.approx(100, abs=1)
    assert "(3, -4) pixels" in position
    assert psf.problems(psf.center(psf.remove_background(measured))) == []


def test_problems_are_quiet_on_sound_kernels():
    kernels = [
        psf.gaussian([s, s], [n, n])
        for n in range(2, 26)
        for s in (0.5, 1, 1.6, 2, 3, 5)
        if n % 2 or n > 5 * s + 1
    ]
    kernels += [make(n) for n in range(1, 10, 2) for make in (np.eye, lambda n: np.ones((n, n)))]
    kernels += [shake(), bead((16, 16), (0, 0)), np.ones((1, 9))]
    kernels += [psf.from_optics(na=1.4, wavelength=0.5, spacing=(0.2, 0.1, 0.1))]
    assert [problem for kernel in kernels for problem in psf.problems(kernel)] == []


def test_a_symmetric_kernel_of_even_size_is_said_to_lie_between_pixels():
    for kernel in (np.ones((4, 4)), np.eye(6), bead((16, 16), (-0.5, -0.5))):
        assert ["between pixels" in problem for problem in psf.problems(kernel)] == [True]


def test_the_input_is_not_changed():
    measured = bead(at=(2, 1), offset=10)
    measured.flags.writeable = False
    for tool in (psf.center, psf.remove_background, lambda p: psf.resample(p, (1, 1), (1, 1))):
        assert not np.shares_memory(tool(measured), measured)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: psf.center(np.zeros((5, 5))), "positive sum"),
        (lambda: psf.problems(np.full((5, 5), np.nan)), "NaN"),
        (lambda: psf.center(np.ones((3, 3), complex)), "real numbers"),
        (lambda: psf.remove_background(np.ones((9, 9))), "nothing above its background"),
        (lambda: psf.gaussian([-1, 1]), "zero or positive"),
        (lambda: psf.gaussian([1e6, 1e6]), "too many"),
        (lambda: psf.resample(bead(), (1,), (1, 1)), "one per axis"),
        (lambda: psf.resample(bead(), (100, 100), (0.1, 0.1)), "same unit"),
        (lambda: psf.from_optics(na=1.4, wavelength=520, spacing=(0.1, 0.1)), "same unit"),
        (
            lambda: psf.from_optics(na=1.4, wavelength=0.5, spacing=(1, 1), refractive_index=1.33),
            "refractive index",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_optics_with_pixels_far_larger_than_the_blur_are_refused():
    with pytest.raises(ValueError, match="pixel size and its unit"):
        psf.from_optics(na=1.4, wavelength=0.52, spacing=(65, 65))
    assert psf.from_optics(na=1.4, wavelength=0.52, spacing=(0.65, 0.65)).max() < 0.95
