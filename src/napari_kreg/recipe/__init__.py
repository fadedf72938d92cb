"""Recipes: the settings of a restoration, as a small JSON file that can be run again."""

from napari_kreg.recipe.document import FORMAT_VERSION
from napari_kreg.recipe.model import Recipe
from napari_kreg.recipe.preparations import FindDefects, FlatField, Select
from napari_kreg.recipe.psfs import ArrayPSF, EstimatedPSF, GaussianPSF, NoPSF, OpticsPSF

__all__ = [
    "FORMAT_VERSION",
    "ArrayPSF",
    "EstimatedPSF",
    "FindDefects",
    "FlatField",
    "GaussianPSF",
    "NoPSF",
    "OpticsPSF",
    "Recipe",
    "Select",
]
