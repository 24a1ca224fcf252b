"""A cone beam on a circular orbit: FDK, its forward projection, and the way to fans."""
