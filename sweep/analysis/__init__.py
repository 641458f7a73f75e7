"""Statistics of a cube over its seeds."""
