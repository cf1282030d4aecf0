"""What the kernels share with their callers. Importing it does not load numba."""

# This logger gets a record at the level INFO whenever a kernel has to be compiled.
LOGGER = "distct.kernels"
TILE_SIDE = 32  # A stack's matrix is cut, and its air is skipped, in squares of this many pixels.
GROUP_LANES = 16  # A cone's slices and rows fill the lanes in groups of this many.
