"""Many files, and what must never happen to any of them."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from napari_kreg.batch import restoring
from napari_kreg.cli import main

IMAGE = np.random.default_rng(0).integers(0, 200, (24, 24), dtype=np.uint8)
NAMES = ["a.tif", "b cellule é.TIF", "c.ome.tif"]
BATCH = ["inpaint", "raw", "--mask", "masks", "--quality", "fast", "-o", "out"]


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("raw", "masks"):
        Path(folder).mkdir()
    for row, (name, mask) in enumerate(zip(NAMES, ["a", "b cellule é_mask", "C"], strict=True)):
        tifffile.imwrite(f"raw/{name}", IMAGE)
        Image.fromarray(np.indices(IMAGE.shape)[0] == row + 5).save(f"masks/{mask}.png")
    Path("raw/notes.txt").write_text("not an image")
    Path("raw/._a.tif").write_bytes(b"left by macOS")


def contents(folder):
    return {p.name: p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def test_each_file_gets_its_own_mask():
    assert main(BATCH) == 0
    assert sorted(contents("out")) == NAMES
    for row, name in enumerate(NAMES):
        assert set(np.nonzero(tifffile.imread(f"out/{name}") != IMAGE)[0]) == {row + 5}


def test_masks_may_lie_among_the_images():
    os.replace("masks/a.png", "raw/a_mask.png")
    assert main(["inpaint", "raw/a*", "--mask", "raw", "--format", "npy", "-o", "out"]) == 0
    assert sorted(contents("out")) == ["a.npy", "a.npy.json"]


def test_bad_files_do_not_stop_the_rest(capsys):
    Path("raw/a.tif").write_bytes(Path("raw/a.tif").read_bytes()[:300])
    os.remove("masks/b cellule é_mask.png")
    assert main(BATCH) == 1
    printed = capsys.readouterr()
    skipped, truncated, unmasked = printed.err.splitlines()
    assert skipped.endswith(": notes.txt.")
    assert "a.tif is truncated" in truncated
    assert "exactly one mask for b cellule é.TIF" in unmasked
    assert "1 written, 0 already done, 2 failed" in printed.out
    assert list(contents("out")) == ["c.ome.tif"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_batch_resumes(monkeypatch, capsys, stop):
    restored, run = [], restoring.run_jobs

    def stop_at_the_second(*arguments, **keywords):
        restored.append(None)
        if len(restored) == 2:
            signal.raise_signal(stop)
        return run(*arguments, **keywords)

    monkeypatch.setattr(restoring, "run_jobs", stop_at_the_second)
    # A background job of a shell starts with Ctrl+C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(BATCH) == 130
    finally:
        signal.signal(signal.SIGINT, previous)
    assert list(contents("out")) == ["a.tif"]
    assert main([*BATCH, "--memory", "500MB"]) == 0
    assert "2 written, 1 already done, 0 failed" in capsys.readouterr().out
    assert len(restored) == 4


def test_outputs_of_other_settings_or_inputs_are_not_taken_for_done(capsys):
    main(BATCH)
    first = contents("out")
    assert main([*BATCH, "--mask-grow", "1"]) == 1
    assert "other inputs or settings" in capsys.readouterr().err
    assert contents("out") == first

    tifffile.imwrite("raw/a.tif", IMAGE.astype(np.uint16))
    assert main([*BATCH, "--update"]) == 0
    assert [name for name in NAMES if contents("out")[name] != first[name]] == ["a.tif"]
    assert main([*BATCH, "--overwrite"]) == 0
    assert "3 written" in capsys.readouterr().out


def test_a_single_output_is_replaced_only_on_request():
    Path("out.tif").write_text("precious")
    command = ["inpaint", "raw/a.tif", "-o", "out.tif"]
    assert main(command) == 1
    assert Path("out.tif").read_text() == "precious"
    assert main([*command, "--overwrite"]) == 0


@pytest.mark.parametrize(
    "line",
    [
        "inpaint raw -o raw",
        "inpaint raw/a.tif -o masks/../raw/a.tif",
        "inpaint raw/a.tif -o link.tif",
        "inpaint raw/a.tif --mask masks/a.png -o masks/a.png",
        "inpaint raw --mask masks --format png -o masks",
        "inpaint raw/a.tif --guide raw/c.ome.tif -o raw/c.ome.tif",
        "inpaint raw/a.tif --recipe made.tif -o made.tif",
        "deblur raw/a.tif --psf raw/c.ome.tif -o raw/c.ome.tif",
        "inpaint group.zarr/0 -o group.zarr",
        "inpaint group.zarr/0 -o group.zarr/0/out.tif",
        "find-defects raw -o raw",
    ],
)
def test_an_input_is_never_written_over(line, capsys):
    os.link("raw/a.tif", "link.tif")
    zarr.create_group("group.zarr").create_array("0", shape=IMAGE.shape, dtype=IMAGE.dtype)
    main(["inpaint", "raw/a.tif", "-o", "made.tif"])
    before = contents(".")
    assert main([*line.split(), "--overwrite"]) == 2
    assert "over or into an input" in capsys.readouterr().err
    assert contents(".") == before


def test_two_inputs_for_one_output_are_refused_before_any_work(capsys):
    np.save("raw/a.npy", IMAGE)
    assert main([*BATCH, "--format", "tif"]) == 2
    assert "would both be written" in capsys.readouterr().err
    assert not Path("out").exists()
