"""The stored result: its variables, its Zarr store and its lock."""
