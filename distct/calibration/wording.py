"""Phrases that the findings' sentences share."""

from collections.abc import Iterable

import numpy as np

_MOST_RUNS = 6


def in_runs(numbers: Iterable[int], gap: float = 1, reach: float = 0) -> str:
    """Such as "3, 7 to 12 and 40". Numbers `gap` apart run on, and each stands for `reach` more."""
    rising = np.unique(list(numbers))
    runs = np.split(rising, np.flatnonzero(np.diff(rising) > gap) + 1)
    ends = [(round(run[0] - reach), round(run[-1] + reach)) for run in runs]
    *first, last = [f"{a} to {b}" if b > a else str(a) for a, b in ends][:_MOST_RUNS]
    if len(runs) > _MOST_RUNS:
        return f"{', '.join([*first, last])} and more"
    return f"{', '.join(first)} and {last}" if first else last
