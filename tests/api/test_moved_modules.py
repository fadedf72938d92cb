import importlib
import pickle

import pytest

import napari_kreg as kreg


@pytest.mark.parametrize("path", ["samples", "layers.reader"])
def test_a_path_that_the_manifest_named_gives_the_same_module(path):
    old = importlib.import_module(f"napari_kreg.{path}")
    assert old is importlib.import_module(f"napari_kreg.plugin.{path}")


def test_old_pickles_of_options_load():
    for name in ("Expert", "PoissonGaussian"):
        assert pickle.loads(f"cnapari_kreg.options\n{name}\n.".encode()) is getattr(kreg, name)


def test_a_module_that_never_was_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("napari_kreg.layers.nothing")
