"""A part's shape: its pose on a reference, its deviations, its walls and its mesh."""
