"""Repairs for masks that mean more than "missing", as pure functions on arrays in memory."""
