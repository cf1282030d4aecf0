"""The Zarr stores and their xarray datasets. docs/stores.md is the format's definition."""
