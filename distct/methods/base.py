"""What every method offers to the pipeline."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct.diagnostics import Diagnostic
from distct.methods.prior import Prior
from distct.methods.problem import Problem, Solution
from distct.operators.cache import Cache, CacheSpecs
from distct.operators.setup import Setup
from distct.operators.thread_pool import ThreadPool
from distct.parameters import Parameterised

_TRUSTED_ERROR = 0.1  # Twice what the noisiest scan gave that still showed its pores.


class Footprint(NamedTuple):
    """How many packed arrays a method holds at its peak, beside the sinogram that it was given."""

    images: float
    sinograms: float


class Passes(NamedTuple):
    """Work, in forward and back projections: of all voxels, and of the active ones alone."""

    whole: float
    active: float = 0.0


# What weights for the rays add: the weighted data, a weighted copy for each back projection, and
# column sums that differ from lane to lane.
FOOTPRINT_OF_WEIGHTS = Footprint(1, 2)


@dataclass(frozen=True)
class Trials:
    """What a method tries parameters with.

    Attributes:
        run: Runs pieces of work that need those entries, and gives their values in order. Each
            gets the threads that the others leave it.
        width: How many lanes there is memory for in each: 1, 4 or 16.
    """

    run: Callable[[Sequence[Callable[[ThreadPool, Cache], Any]], CacheSpecs], list[Any]]
    width: int


@dataclass(frozen=True)
class Choice:
    """What a method chose for a whole volume. Stores keep it as their attribute `choice`."""

    method: str
    alpha: float | None
    held_out_error: float | None  # |predicted - measured| / |measured|, in held-out views
    reason: str

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """A warning, if the image explains the scan too poorly to be trusted."""
        if (error := self.held_out_error or 0) <= _TRUSTED_ERROR:
            return []
        message = (
            f"Don't trust this volume. It misses held-out views by {100 * error:.0f} %, where a "
            "sound scan gives 1 to 5 %, so flaws may be hidden or false."
        )
        remedy = (
            "The rows may hold little but air. If not, check the centre, the angles, the exposure "
            "and the number of views."
        )
        return [Diagnostic("held_out_error", "untrusted", message, remedy)]


@dataclass(frozen=True, kw_only=True)
class Method(Parameterised, ABC):
    """A way to reconstruct. Get one from `distct.methods.get`, or call its class.

    Attributes:
        footprint: The memory that it takes.
        serves_cones: Whether it can solve a problem whose slices share rays.
        needs_orbit: Whether it serves only a stack that turns on a circle.
        iterates: Whether it takes steps towards the image, or computes it in one go.
        spills_sinograms: Whether all that it holds while it waits for other ranks can go to disk.
    """

    footprint: ClassVar[Footprint]
    serves_cones: ClassVar[bool] = False
    needs_orbit: ClassVar[bool] = False
    iterates: ClassVar[bool] = False
    spills_sinograms: ClassVar[bool] = False

    @abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """Reconstruct every lane, each as if it were alone."""

    @property
    def cone_footprint(self) -> Footprint:
        """The memory that it takes for a cone."""
        return self.footprint

    @property
    def joins_stacks(self) -> bool:
        """Whether it makes one problem of a stack's slices."""
        return False

    def check(self, setup: Setup) -> None:
        """Refuse a setup that this method can't serve."""
        if self.needs_orbit:
            setup.geometry.require_orbit(self.name)

    @property
    def alpha_setting(self) -> float | str | None:
        """The weight of its penalty: a number, "auto", or None if it has no such weight."""
        return None

    @property
    def undecided(self) -> bool:
        """Whether it must `choose` before it can `solve`."""
        return self.alpha_setting == "auto"

    def spans_slices(self, setup: Setup) -> bool:
        """Whether it has a penalty across slices, which leaves the fewest streaks."""
        return False

    def erased_diameter(self, setup: Setup, mu: float) -> float:
        """That of the pores which its penalty fills in, in that material, if that is known."""
        return 0.0

    def widest_outline(self, setup: Setup) -> float | None:
        """If its grid is fitted closely to an object that runs off the detector: how far at most.

        That is in widths of the detector.
        """
        return None

    def likely_choice(self, setup: Setup, sample: NDArray[np.float32]) -> "Method":
        """The kind of method that `choose` would settle on, as far as that takes no trials."""
        return self

    def undoes_blur(self, setup: Setup, sample: NDArray[np.float32]) -> bool:
        """Whether it wants the readings deblurred, which makes them noisier."""
        return False

    def split_off_prior(self) -> tuple["Method", Prior | None]:
        """The method without its prior image, and that image, which is too large to send along."""
        return self, None

    def choose(self, setup: Setup, sample: NDArray[np.float32], trials: Trials) -> Choice:
        """Decide for the whole volume, from a few rows of the object: (row, view, column)."""
        raise NotImplementedError

    def with_choice(self, choice: Choice) -> "Method":
        """The method that carries the choice out."""
        raise NotImplementedError

    def cache_specs(self, setup: Setup) -> CacheSpecs:
        """The cache entries that `solve` needs, so that they are built once for all slabs."""
        return ()

    def recorded_iterations(self, setup: Setup) -> NDArray[np.int64]:
        """The iterations at which the residual is recorded."""
        return np.empty(0, np.int64)

    def usual_iterations(self, setup: Setup) -> int:
        """After how many of the recorded iterations it is likely to stop."""
        return max(len(self.recorded_iterations(setup)) - 1, 0)

    def passes(self, setup: Setup) -> float:
        """About how long it takes, in forward and back projections."""
        return max(len(self.recorded_iterations(setup)), 0.5)

    def passes_until(self, setup: Setup, iteration: int) -> Passes:
        """Those that it takes to reach that recorded iteration."""
        return Passes(self.passes(setup) * iteration / max(self.usual_iterations(setup), 1))

    def to_dict(self) -> dict[str, Any]:
        """The name and every parameter, fit for JSON."""
        return {"name": self.name, **self.settings()}
