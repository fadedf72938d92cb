"""The classical methods that a result is compared with."""
