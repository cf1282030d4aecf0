"""Linear maps on packed arrays, and the cache entries that they are built from."""
