"""The time that a worker group has left: the plan's, at the pace that the run has kept so far."""

from dataclasses import dataclass, replace

from distct.runtime.events import Iterated
from distct.runtime.plan import Plan

_STEPS_MORE = 8  # A solver that has passed its usual steps is expected to take so many more.
# What came before the first step says less of the pace, and counts with this weight.
_WEIGHT_OF_START = 0.25


@dataclass
class Forecast:
    """For one try at a plan. That may go on from a checkpoint, at any iteration."""

    plan: Plan
    _first: tuple[int, float] | None = None  # the first iteration that was heard of, and when

    def completed(self, event: Iterated, now: float) -> Iterated:
        """The event with the steps and the time that are expected, `now` seconds into the try."""
        method, setup, until = self.plan.method, self.plan.setup, self.plan.seconds_until
        first, began = self._first = self._first or (event.iteration, now)
        expects, most = method.usual_iterations(setup), len(method.recorded_iterations(setup)) - 1
        if event.iteration >= expects:
            expects = min(event.iteration + _STEPS_MORE, most)
        expects = event.expects or expects
        taken = now - began + _WEIGHT_OF_START * began
        planned = until(event.iteration) - until(first) + _WEIGHT_OF_START * until(0)
        left = (until(expects) - until(event.iteration)) * taken / planned
        return replace(event, expects=expects, seconds_left=left + self.plan.seconds_to_write)
