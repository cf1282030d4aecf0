"""From what a detector recorded to line integrals, and what the data say of the geometry."""
