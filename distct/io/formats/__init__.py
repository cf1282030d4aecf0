"""Readers of other people's files. One module a format."""
