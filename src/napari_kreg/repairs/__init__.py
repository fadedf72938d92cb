"""Repairs for masks that mean more than "missing", as pure functions on arrays in memory."""

from collections.abc import Callable

import numpy as np

Fill = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Ordinary inpainting: `fill(values, missing)`, of shapes (channels, *spatial) and (*spatial)."""
