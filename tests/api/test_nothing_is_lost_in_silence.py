"""What a file cannot hold, or a run cannot mean, is said."""

import numpy as np
import pytest
import xarray as xr

import napari_kreg as kreg
from napari_kreg.cli import main


@pytest.mark.parametrize("suffix", [".mrc", ".tif", ".ome.zarr", ".npy", ".h5", ".fits"])
@pytest.mark.parametrize("dtype", [">i2", ">f4"])
def test_big_endian_values_are_kept(tmp_path, suffix, dtype):
    values = np.arange(64).reshape(8, 8).astype(dtype)
    assert np.array_equal(kreg.read(kreg.write(tmp_path / f"a{suffix}", values)), values)


def test_two_inputs_never_share_a_saved_mask(tmp_path, capsys):
    for name in ("cell.tif", "cell.npy"):
        kreg.write(tmp_path / "in" / name, np.ones((8, 8)))
    assert main(["inpaint", str(tmp_path / "in"), "--save-mask", "-o", str(tmp_path / "out")]) == 2
    assert "cell_mask.tif" in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(("dim", "ticks"), [("T", [0, 1.0, 10]), ("C", [500, 510, 520])])
def test_uneven_times_and_wavelengths_stay_with_a_result_and_their_loss_is_said(
    tmp_path, dim, ticks
):
    result = kreg.inpaint(xr.DataArray(np.ones((3, 8, 8)), {dim: ticks}, (dim, "Y", "X")))
    assert kreg.read(result)[dim].values.tolist() == ticks
    with pytest.warns(UserWarning, match=f"coordinates along {dim}"):
        kreg.write(tmp_path / "a.ome.tif", result)


def test_absurd_figures_are_refused_at_once():
    with pytest.raises(ValueError, match="Airy units, not in µm"):
        kreg.psf.Optics(na=1.4, wavelength=0.52, modality="confocal", pinhole=35)
    with pytest.raises(ValueError, match="guide_iterations"):
        kreg.denoise(np.ones((8, 8)), expert=kreg.Expert(guide_iterations=10**9))
