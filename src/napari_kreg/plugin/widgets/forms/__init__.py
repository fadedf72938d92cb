"""The parts of the panels' forms.

Each has `settings()`, which returns fields of a `Recipe`, and `load(recipe)`, which shows them.
"""
