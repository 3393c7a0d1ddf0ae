"""This package runs a study's chunks of paths, on threads or on a Dask cluster."""
