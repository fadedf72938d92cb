"""Selecting damage from clicks on it."""
