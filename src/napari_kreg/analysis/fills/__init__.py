"""What else a hole may hold, and so how far a fill can be trusted."""
