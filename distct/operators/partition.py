"""One problem, cut along z into subdomains. Each has a *rank*, which runs the solver on it."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from distct.geometry import Block
from distct.operators import packed
from distct.operators.packed import PerLane
from distct.operators.thread_pool import ThreadPool

_BRANCHES = 8  # of the tree along which ranks gather their values


def tree_depth(ranks: int) -> int:
    return next(depth for depth in itertools.count() if _BRANCHES**depth >= ranks)


def gathering_messages(ranks: int) -> int:
    """How many one `gather` sends one after another, at most."""
    return 1 if ranks == 2 else 2 * tree_depth(ranks) * (min(ranks, _BRANCHES) - 1)


class Channel(Protocol):
    """How one rank reaches the others, whether they are in its process or on other workers."""

    def exchange(self, outgoing: Mapping[int, Any], senders: Iterable[int]) -> dict[int, Any]:
        """Send each value to the rank of its key, and wait for one from each of `senders`.

        Every rank must make the same sequence of calls. A value must not change once it is sent.
        """


@dataclass(frozen=True)
class Partition:
    """One rank's view of how a problem is shared. By default it is the only rank, with one thread.

    The reductions take what this rank found in each lane, and give the value for the whole problem
    that the lane belongs to. All ranks get the same value, so they take the same decisions.

    Attributes:
        joins_lanes: Whether all lanes are one problem, as in a cone. In a stack each is its own.
        pool: This rank's threads.
        owned: The slices and the detector rows that each rank owns, from the bottom up.
        index: This rank's place among those.
        channel: The way to the others, if there are any.
    """

    joins_lanes: bool
    pool: ThreadPool = field(default_factory=ThreadPool)
    owned: Sequence[Block] = ()
    index: int = 0
    channel: Channel | None = None

    @property
    def is_lowest(self) -> bool:
        return self.index == 0

    @property
    def is_highest(self) -> bool:
        return self.index + 1 >= len(self.owned)

    def exchange(self, outgoing: Mapping[int, Any], senders: Iterable[int]) -> dict[int, Any]:
        return dict(outgoing) if self.channel is None else self.channel.exchange(outgoing, senders)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's small value, in order. They go up a tree of ranks, and come down again."""
        count, values = len(self.owned), [value]
        if count == 2:
            other = self.exchange({1 - self.index: value}, [1 - self.index])[1 - self.index]
            return [other, value] if self.index else [value, other]
        levels = [self._relatives(_BRANCHES**k) for k in range(tree_depth(count))]
        for parent, children in levels:
            received = self.exchange(dict.fromkeys(parent, values), children)
            values = [*values, *itertools.chain(*received.values())]
        for parent, children in reversed(levels):
            received = self.exchange(dict.fromkeys(children, values), parent)
            values = next(iter(received.values()), values)
        return values

    def _relatives(self, stride: int) -> tuple[Sequence[int], Sequence[int]]:
        """Among the ranks that lie `stride` apart: this one's parent, or else its children."""
        span = stride * _BRANCHES
        if self.index % span == 0:
            return (), range(self.index + stride, min(self.index + span, len(self.owned)), stride)
        return [self.index - self.index % span] * (self.index % stride == 0), ()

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
        """Trade this rank's end slices for the slice just below it and the one just above it.

        At the volume's own ends, a rank gets its end slice back.
        """
        ends = {self.index - 1: bottom, self.index + 1: top}
        outgoing = {
            rank: packed.copy(end) for rank, end in ends.items() if 0 <= rank < len(self.owned)
        }
        below, above = (ends | self.exchange(outgoing, outgoing)).values()
        return below, above
