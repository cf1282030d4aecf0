"""Phantoms, and scans of them."""
