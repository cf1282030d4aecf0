"""Phrases that several findings use."""

import numpy as np
from numpy.typing import ArrayLike

from distct.constants import MOST_NAMED


def listed(noun: str, numbers: ArrayLike) -> str:
    """Such as "views 3, 70 to 89 and 101". The numbers must rise."""
    numbers = np.asarray(numbers)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    words = [f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs[:MOST_NAMED]]
    if rest := sum(map(len, runs[MOST_NAMED:])):
        words.append(f"{rest} more")
    return f"{noun}{'s' * (len(numbers) > 1)} {joined(words)}"


def joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
