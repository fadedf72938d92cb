"""Finding what a camera, a scanner or dirt has spoilt."""
