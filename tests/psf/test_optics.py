import numpy as np
import pytest
from scipy import special

from napari_kreg import psf
from napari_kreg.psf.optics import coarse_sampling

OIL = {"na": 1.4, "wavelength": 0.52}
STEPS = (0.05, 0.04, 0.04)


def widths(**figures):
    return np.array(psf.widths(psf.Optics(**figures).sampled(STEPS, (61, 31, 31)), STEPS)[:2])


def test_a_low_aperture_gives_the_airy_pattern():
    found = psf.Optics(na=0.1, wavelength=0.5).sampled((0.2, 0.2), (61, 61))
    v = 2 * np.pi * 0.1 / 0.5 * 0.2 * np.hypot(*np.ogrid[-30:31, -30:31]) + 1e-9
    np.testing.assert_allclose(found / found.max(), (2 * special.j1(v) / v) ** 2, atol=0.005)


@pytest.mark.parametrize(
    ("sample", "depth", "expected"),
    [(1.518, 0, (0.638, 0.223)), (1.33, 0, (0.633, 0.233)), (1.33, 5, (0.970, 0.252))],
)
def test_widths_are_those_of_psfmodels(sample, depth, expected):
    """The figures are from `vectorial_psf` of psfmodels 0.3.3, on the same pixels."""
    found = widths(na=1.3, wavelength=0.52, sample_index=sample, depth=depth)
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_each_plane_of_a_wide_field_holds_all_of_the_light():
    light = psf.Optics(**OIL).light((2.0, 0.4, 0.4), (17, 221, 221))
    np.testing.assert_allclose(light.sum(axis=(1, 2)), 1, atol=0.04)


def test_a_pinhole_opens_from_the_product_of_two_psfs_to_the_excitation_alone():
    def made(**figures):
        return psf.Optics(na=1.4, **figures).sampled((0.1, 0.02, 0.02), (5, 31, 31))

    emitted, exciting = made(wavelength=0.52), made(wavelength=0.488)
    for pinhole, expected in ((0, emitted * exciting), (12, exciting)):
        found = made(wavelength=0.52, excitation=0.488, modality="confocal", pinhole=pinhole)
        np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=0.02)


def test_the_other_kinds_of_microscope():
    wide = widths(**OIL)
    assert (widths(**OIL, modality="spinning-disc") < wide).all()
    assert (widths(**OIL, modality="spinning-disc") > widths(**OIL, modality="confocal")).all()
    two = widths(**OIL, modality="two-photon", excitation=1.04)
    np.testing.assert_allclose(two, 2 * wide / 2**0.5, rtol=0.04)
    sheet = widths(na=0.5, wavelength=0.52, modality="light-sheet", sheet_thickness=0.6)
    assert sheet[0] == pytest.approx(0.6, rel=0.03)


@pytest.mark.parametrize(
    ("figures", "named"),
    [
        ({"modality": "sted"}, "modality"),
        ({"pinhole": -1}, "pinhole"),
        ({"refractive_index": 1.33}, "refractive index"),
        ({"excitation": 488}, "same unit"),
        ({"sample_index": 0.5}, "sample_index"),
        ({"depth": float("nan")}, "depth"),
        ({"na": "high"}, "na"),
    ],
)
def test_wrong_figures_are_named(figures, named):
    with pytest.raises((TypeError, ValueError), match=named):
        psf.Optics(**OIL | figures)


def test_coarse_sampling_names_the_axis():
    optics = psf.Optics(**OIL)
    assert coarse_sampling(optics, (0.25, 0.1, 0.1)) is None
    assert "z step" in coarse_sampling(optics, (1.0, 0.1, 0.1))
    assert "z step" not in coarse_sampling(optics, (0.25, 0.3, 0.3))
