"""Module paths of earlier releases, which the plugin's manifest named and pickles may hold."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_MOVED = {
    "widgets": "plugin.widgets",
    "layers": "plugin.layers",
    "samples": "plugin.samples",
    "api.result": "result",
    "files.acquisition": "image.acquisition",
    "files.image": "image.model",
    "recipe.record": "image.record",
    "recipe.steps": "recipe.preparations",
}


class MovedModules(MetaPathFinder, Loader):
    """Gives the module at its new place, and not a second copy of it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        inner = name.removeprefix("napari_kreg.")
        old = next((old for old in _MOVED if f"{inner}.".startswith(f"{old}.")), None)
        if inner == name or old is None:
            return None
        new = f"napari_kreg.{_MOVED[old]}{inner.removeprefix(old)}"
        return find_spec(new) and ModuleSpec(name, self, loader_state=new)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)


def keep_old_paths() -> None:
    sys.meta_path.insert(0, MovedModules())
