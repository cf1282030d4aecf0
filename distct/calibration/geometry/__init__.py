"""Findings about the scanner's geometry, and how large a grid the object needs."""
