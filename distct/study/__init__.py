"""Studies: many configurations, their metrics and their report."""
