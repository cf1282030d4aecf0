"""Studies: many configurations, and their metrics."""
