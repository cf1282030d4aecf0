"""Whole jobs: they join files, stores, methods and the cluster."""
