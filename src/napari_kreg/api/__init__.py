"""The public functions: they check what the user gave, and hand a job to the tiling layer."""
