"""A lazily read file can be computed in another process, and is not open between reads."""

import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import h5py
import numpy as np
import psutil
import pytest
import tifffile
from test_instrument_tiffs import write_micro_manager
from test_optional_formats import write_czi
from test_vendor_files import PLANE, VOLUME, lif_image, priism_bytes, write_lif

from napari_kreg.files import ImageFile, read_image, read_stack, streams, write_image
from napari_kreg.image import Axis

IMAGE = ImageFile(VOLUME, tuple(map(Axis, "ZYX")))
PALETTE = np.random.default_rng(0).integers(0, 2**16, (3, 256), dtype=np.uint16)
COMPUTE = (
    "import pickle, sys; arrays = pickle.load(sys.stdin.buffer); "
    "pickle.dump({name: array.compute() for name, array in arrays.items()}, sys.stdout.buffer)"
)


@pytest.fixture(autouse=True)
def lazily_and_by_relative_names(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "LAZY_ABOVE_BYTES", 0)
    monkeypatch.chdir(tmp_path)


def write_all_formats():
    for suffix in ("tif", "ome.tif", "ome.zarr", "npy", "mrc", "fits", "h5"):
        write_image(IMAGE, Path(f"a.{suffix}"))
    tifffile.imwrite("imagej.tif", VOLUME, imagej=True)
    tifffile.imwrite("packed.tif", VOLUME, compression="zlib")
    tifffile.imwrite("packed.ome.tif", VOLUME, compression="zlib")
    tifffile.imwrite("palette.tif", VOLUME.astype("u1"), colormap=PALETTE, compression="zlib")
    for plane in VOLUME:
        tifffile.imwrite("appended.tif", plane, append=True, compression="zlib")
    with h5py.File("viewer.h5", "w") as file:
        file["s00/resolutions"] = np.ones((1, 3))
        file["t00000/s00/0/cells"], file["t00001/s00/0/cells"] = VOLUME, VOLUME[::-1]
    write_micro_manager(Path(), taken=12)
    planes = [(plane, {"X": 0, "Y": 0, "Z": z}) for z, plane in enumerate(VOLUME)]
    write_czi(Path("a.czi"), planes, zstd=True)
    write_lif(Path("a.lif"), lif_image(VOLUME, [*PLANE, (3, 6, 160)]))
    Path("a.dv").write_bytes(priism_bytes(VOLUME))
    return [path for path in Path().iterdir() if path.suffix != ".json"]


def open_files_in(folder):
    return [file.path for file in psutil.Process().open_files() if folder.name in file.path]


def test_every_format_is_computed_in_another_process(tmp_path):
    arrays = {path.name: read_image(path).data for path in write_all_formats()}
    for z, plane in enumerate(VOLUME):
        tifffile.imwrite(f"slice_{z}.tif", plane, compression="zlib")
    arrays["numbered"] = read_stack(list(Path().glob("slice_*"))).data
    here = {name: array.compute() for name, array in arrays.items()}
    assert not open_files_in(tmp_path)
    sent = cloudpickle.dumps(arrays)
    worker = subprocess.run(
        [sys.executable, "-c", COMPUTE], input=sent, stdout=subprocess.PIPE, cwd="..", check=True
    )
    np.testing.assert_equal(pickle.loads(worker.stdout), here)


class StandInND2:
    """No library writes ND2. Like the real class, this has a handle, which cannot be pickled."""

    dtype = VOLUME.dtype
    sequenceCount = len(VOLUME)

    def __init__(self, path):
        self.path, self.handle, self.attributes = path, path.open("rb"), self
        self.sizes = dict(zip("ZYX", VOLUME.shape, strict=True))

    def open(self):
        self.handle = self.path.open("rb") if self.handle.closed else self.handle

    def close(self):
        self.handle.close()

    def read_frame(self, index):
        self.handle.seek(index * VOLUME[0].nbytes)
        return np.frombuffer(self.handle.read(VOLUME[0].nbytes), self.dtype)


@pytest.mark.filterwarnings("ignore:The pixel size")
def test_an_nd2_is_reopened(tmp_path, monkeypatch):
    monkeypatch.setattr("nd2.ND2File", StandInND2)
    Path("a.nd2").write_bytes(VOLUME.tobytes())
    sent = cloudpickle.dumps(read_image(Path("a.nd2")).data)
    monkeypatch.chdir("..")
    np.testing.assert_array_equal(pickle.loads(sent), VOLUME)
    assert not open_files_in(tmp_path)


def test_an_index_is_parsed_once_in_a_process_and_again_for_a_new_file(monkeypatch):
    tifffile.imwrite("a.tif", VOLUME, compression="zlib")
    data = read_image(Path("a.tif")).data
    opened, real = [], tifffile.TiffFile.__init__
    monkeypatch.setattr(
        tifffile.TiffFile, "__init__", lambda *given: opened.append(given) or real(*given)
    )
    for z, plane in enumerate(VOLUME):
        np.testing.assert_array_equal(data[z], plane)
        np.testing.assert_array_equal(pickle.loads(cloudpickle.dumps(data[z])), plane)
    assert len(opened) == 1
    tifffile.imwrite("a.tif", VOLUME // 999, compression="zlib")
    np.testing.assert_array_equal(data, VOLUME // 999)
