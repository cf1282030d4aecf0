"""A study or a volume as one HTML page and one table."""
