"""How a job stands, as the dashboard shows it."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class JobStatus:
    title: str
    unit: str  # what the job's steps are, such as slices
    slabs_done: int
    slabs_failed: int
    slabs: int
    rate: float  # steps a second
    seconds_left: float | None
    residuals: Sequence[float] = ()  # of the latest slice, by iteration
    picture: str = ""  # the latest slice, as a data URL
