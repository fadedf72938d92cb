"""The restoration of one tile: its guide, its kernel, and the linear solve."""
