"""Files, xarrays and named axes for Python programs. The package exports what is public here."""
