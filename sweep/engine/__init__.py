"""Runs a workflow on a Dask cluster."""
