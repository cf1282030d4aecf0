"""Which scans may use the workers at the same time."""

import threading
from dataclasses import dataclass


@dataclass(frozen=True)
class Demand:
    """What one step of a scan takes.

    Attributes:
        memory: Bytes on each worker.
        computes: False while the scan is only read and calibrated.
        is_large: Whether the step could keep all the workers busy by itself.
    """

    memory: float
    computes: bool
    is_large: bool

    def clashes_with(self, other: "Demand") -> bool:
        """A large scan computes alone, and two large ones are not read at once."""
        if self.computes != other.computes:
            return False
        return (any if self.computes else all)((self.is_large, other.is_large))


class AdmissionQueue:
    """Lets scans in by their places in the queue, as far as they fit beside each other.

    One that waits holds nothing, so no two can wait for each other.
    """

    def __init__(self) -> None:
        self._held: dict[int, Demand] = {}
        self._waiting: set[int] = set()
        self._changed = threading.Condition()

    def admit(self, place: int, demand: Demand, room: float) -> None:
        """Give up what the scan at that place holds, and wait until its next step may start."""
        with self._changed:
            self._waiting.add(place)
            self.release(place)
            self._changed.wait_for(lambda: place == min(self._waiting) and self._fits(demand, room))
            self._waiting.remove(place)
            self._held[place] = demand
            self._changed.notify_all()

    def release(self, place: int) -> None:
        with self._changed:
            self._held.pop(place, None)
            self._changed.notify_all()

    def _fits(self, demand: Demand, room: float) -> bool:
        others = self._held.values()
        has_room = demand.memory + sum(other.memory for other in others) <= room
        return not others or (has_room and not any(map(demand.clashes_with, others)))
