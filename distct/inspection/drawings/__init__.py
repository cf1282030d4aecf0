"""A drawing's mesh, and the volume that a scanner would make of it."""
