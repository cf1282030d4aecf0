"""Linear maps on slabs, and the tables that they are built from."""
