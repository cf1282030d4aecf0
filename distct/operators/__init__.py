"""Linear maps on packed arrays, and the tables that they are built from."""
