"""The microscope makers' own formats."""
