"""Cutting arrays of any size and layout into tiles, and scheduling those."""
