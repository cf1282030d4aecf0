"""The sums and maxima that a solver takes over a whole problem."""

from dataclasses import dataclass

import numpy as np

from distct.operators.packed import PerLane


@dataclass(frozen=True)
class Partition:
    """How a problem is shared out. This one is serial: a single part holds all of it.

    Each method takes what this part found in each lane, and gives the value for the whole problem
    that the lane belongs to.

    Attributes:
        joins_lanes: Whether all lanes are one problem, as in a cone. In a stack each is its own.
    """

    joins_lanes: bool

    def sum(self, by_lane: PerLane) -> PerLane:
        return np.full(by_lane.shape[-1], by_lane.sum()) if self.joins_lanes else by_lane

    def max(self, by_lane: PerLane) -> PerLane:
        return np.full(by_lane.shape[-1], by_lane.max()) if self.joins_lanes else by_lane

    def median(self, by_lane: PerLane) -> PerLane:
        return np.median(by_lane, keepdims=True) if self.joins_lanes else by_lane
