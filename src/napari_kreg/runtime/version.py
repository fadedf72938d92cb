"""The installed version, which every output records."""

from functools import cache
from importlib.metadata import version


@cache
def package_version() -> str:
    return version("napari-kreg")
