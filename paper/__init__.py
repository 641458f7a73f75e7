"""Berg's paper and some steps beyond it, from the public API and stored cubes."""
