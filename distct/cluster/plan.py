"""Decide how a volume is cut into slabs, before any work."""

from collections.abc import Sequence
from dataclasses import dataclass

from distct.cluster.runner import Worker
from distct.methods import Method
from distct.operators.slab import WIDTHS
from distct.operators.tables import Setup, require_room


@dataclass(frozen=True)
class Plan:
    slices: int
    height: int

    @property
    def slabs(self) -> int:
        return -(-self.slices // self.height)


def make_plan(setup: Setup, method: Method, slices: int, workers: Sequence[Worker]) -> Plan:
    require_room(method.recipes(setup), min(worker.memory for worker in workers))
    threads = sum(worker.threads for worker in workers)
    # The widest slab is the fastest for each slice, as long as every thread gets one.
    return Plan(slices, WIDTHS[-1] if slices > WIDTHS[-2] * threads else WIDTHS[-2])
