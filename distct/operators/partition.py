"""One problem, cut along z into parts that each run the same solver on their own slices."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from distct.geometry import Block
from distct.operators.packed import PerLane
from distct.operators.team import Team


class Link(Protocol):
    """How one part reaches the others, whether they are in its process or on other workers."""

    def exchange(self, outgoing: Mapping[int, Any], senders: Iterable[int]) -> dict[int, Any]:
        """Send each value to the part of its key, and wait for one from each of `senders`.

        Every part must make the same sequence of calls. A value must not change once it is sent.
        """


@dataclass(frozen=True)
class Partition:
    """One part's view of how a problem is shared. By default it is the only part, with one thread.

    The reductions take what this part found in each lane, and give the value for the whole problem
    that the lane belongs to. All parts get the same value, so they take the same decisions.

    Attributes:
        joins_lanes: Whether all lanes are one problem, as in a cone. In a stack each is its own.
        team: This part's threads.
        owned: The slices and the detector rows that each part owns, from the bottom up.
        index: This part's place among those.
        link: The way to the others, if there are any.
    """

    joins_lanes: bool
    team: Team = field(default_factory=Team)
    owned: Sequence[Block] = ()
    index: int = 0
    link: Link | None = None

    @property
    def is_lowest(self) -> bool:
        return self.index == 0

    @property
    def is_highest(self) -> bool:
        return self.index + 1 >= len(self.owned)

    def exchange(self, outgoing: Mapping[int, Any], senders: Iterable[int]) -> dict[int, Any]:
        return dict(outgoing) if self.link is None else self.link.exchange(outgoing, senders)

    def gather(self, value: Any) -> list[Any]:
        """Every part's small value, in order. They travel by way of part 0."""
        if len(self.owned) < 2:
            return [value]
        everyone = range(len(self.owned)) if self.index == 0 else ()
        values = list(self.exchange({0: value}, everyone).values())
        return self.exchange(dict.fromkeys(everyone, values), [0])[0]

    def sum(self, by_lane: PerLane) -> PerLane:
        """`by_lane` may hold several sums, along its other axes."""
        if not self.joins_lanes:
            return by_lane
        return np.sum(self.gather(by_lane.sum(-1, keepdims=True)), 0) + np.zeros(by_lane.shape)

    def max(self, by_lane: PerLane) -> PerLane:
        if not self.joins_lanes:
            return by_lane
        return np.full(by_lane.shape[-1], max(self.gather(by_lane.max())))

    def halos(self, bottom: NDArray[Any], top: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Trade this part's end slices for the slice just below it and the one just above it.

        At the volume's own ends, a part gets its end slice back.
        """
        ends = {self.index - 1: bottom, self.index + 1: top}
        outgoing = {part: end.copy() for part, end in ends.items() if 0 <= part < len(self.owned)}
        below, above = (ends | self.exchange(outgoing, outgoing)).values()
        return below, above
