"""How far a fill can be trusted, and its grain."""
