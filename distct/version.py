"""The release number. Stores record it, and workers must have the same."""

__version__ = "0.2.0"
