"""Volumes that other programs made, read where they lie."""
