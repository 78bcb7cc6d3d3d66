"""Zarr stores, model files and users' files."""
