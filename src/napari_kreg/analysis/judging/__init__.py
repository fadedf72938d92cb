"""Judging a result, by its raw image or by a reference."""
