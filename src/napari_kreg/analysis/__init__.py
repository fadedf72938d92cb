"""Tools that tell how far a restoration can be trusted."""
