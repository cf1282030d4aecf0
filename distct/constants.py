"""The constants that several packages share, where none of them owns the quantity."""

BLOCK_BYTES = 2**26  # A large array is read or copied in blocks of about this size.

PROGRESS_SECONDS = 0.5  # News of a job's progress is passed on at least this often.
ANSWER_SECONDS = 10.0  # A sound process or thread answers, stops or restarts within this time.
LONG_WAIT_SECONDS = 15.0  # A user who waits longer is told why, or is shown a preview.
OVERHEAD_SHARE = 1 / 20  # Work that only keeps the user informed may take this share of the time.

MOST_NAMED = 6  # A sentence or a table's cell names so many items, and sums up the rest.
MOST_LISTED = 20  # A list that is to be taken in at a glance has at most so many lines.
THUMBNAIL_SIDE, FIGURE_SIDE = 192, 512  # in pixels, of a small picture and of a report's figure

FEWEST_TELLING_VIEWS = 8  # A pattern in fewer views may be chance, so nothing is inferred from it.
SAMPLED_VIEWS = 64  # So many views, evenly spread, stand for a scan. More are steadier, but slower.
NOISE_SAMPLE_VIEWS = 32  # So many are enough for the level of a row's noise.
STRICT_SIGMAS = 5  # Noise passes this many deviations in fewer than one of a million values.
