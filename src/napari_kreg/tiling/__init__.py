"""From arrays of any size and layout to pieces that the pipeline can solve, and back."""
