"""The public functions: they check what the user gave, and hand a plan to the tiling layer."""
