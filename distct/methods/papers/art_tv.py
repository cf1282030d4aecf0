"""ART sweeps that alternate with descent on total variation, as compared by Saha et al."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import scipy.ndimage

from distct.methods.base import Footprint, Method
from distct.methods.papers.art import RowAction, uniform_start
from distct.methods.prior import Prior
from distct.methods.problem import Problem, Step
from distct.methods.solvers.gradient import descend_penalty
from distct.operators import packed
from distct.operators.packed import Packed
from distct.parameters import parameter
from distct.penalties import PriorImageTV, SmoothPenalty
from distct.penalties.total_variation import NEARLY_PLAIN, HuberTV
from distct.statistics.air import passes_clear

_PRIOR_SWEEPS, _PRIOR_BLUR = 3, 1.0  # Few sweeps and a blur keep noise out of a made-up prior.
_EARLY_BOOST = 3  # Saha's first steps grow by this multiple: more clears streaks, but blurs.


@dataclass(frozen=True, kw_only=True)
class AlternatingARTTV(RowAction):
    """What `art-tv` and `piccs` share: rounds of one ART sweep and some descent steps."""

    tv_steps: int = parameter(5, "Descent steps after each sweep.", at_least=0, at_most=10_000)
    step: float = parameter(
        0.005, "A descent step, as a share of the largest pixel.", at_least=0, at_most=1
    )
    step_decay: float = parameter(0.997, "A step's size over the last one's.", above=0, at_most=1)
    mask: bool = parameter(False, "Show 0 outside the object's contour, as the comparison does.")

    def _rounds(self, problem: Problem, variant: str, prior_weight: float) -> Iterator[Step]:
        guided, support = variant == "saha", None
        if guided or self.mask:
            support = problem.rays.carved_support(passes_clear(problem.sinogram) & problem.is_kept)
        image = uniform_start(problem, support) if guided else self._start(problem)
        prior = self._prior(problem) if variant == "lauzier" else None
        sweep, step, first_error = self._sweeper(problem, 0.0), self.step, None
        while True:
            shown = image if support is None else image * support
            error = problem.relative_norm(problem.residual_of(problem.rays.forward(shown)))
            yield Step(shown, error)
            first_error = error if first_error is None else first_error
            remaining = packed.ratio(error, first_error).clip(max=1)
            boost = 1 + _EARLY_BOOST * np.sqrt(remaining) * guided
            sweep(image)
            if guided and support is not None:
                image *= support
            for _ in range(self.tv_steps):
                largest = problem.peak(image)
                penalty: SmoothPenalty = HuberTV(NEARLY_PLAIN * largest, isotropic=variant != "li")
                penalty = penalty if prior is None else PriorImageTV(penalty, prior, prior_weight)
                descend_penalty(problem, penalty, image, step * boost * largest)
                step *= self.step_decay

    def _prior(self, problem: Problem) -> Packed:
        if problem.prior is not None:
            return problem.prior
        image, sweep = self._start(problem), self._sweeper(problem, 0.0)
        for _ in range(_PRIOR_SWEEPS):
            sweep(image)
        return scipy.ndimage.gaussian_filter(image, _PRIOR_BLUR, axes=(0, 1))


@dataclass(frozen=True, kw_only=True)
class ARTTV(AlternatingARTTV):
    """Rounds of one ART sweep and a few descent steps on total variation.

    A descent step is x -= step (max|x| / max|d|) d, with d the gradient of TV. The variants
    follow the descriptions in Saha, Tahtali, Lambert and Pickering. `saha` takes longer steps while
    the image is far from the data.
    """

    name: ClassVar[str] = "art-tv"
    footprint: ClassVar[Footprint] = Footprint(7.1, 2.3)
    variant: Literal["yu", "li", "lauzier", "saha"] = parameter(
        "yu", "yu: plain TV. li: the gradient's l1 norm. lauzier: piccs. saha: a start and a mask."
    )

    def steps(self, problem: Problem) -> Iterator[Step]:
        return self._rounds(problem, self.variant, PICCS.prior_weight)


@dataclass(frozen=True, kw_only=True)
class PICCS(AlternatingARTTV):
    """`art-tv` drawn towards a prior image, such as a full scan of a sound part.

    It descends on prior_weight TV(x - prior) + (1 - prior_weight) TV(x). This is Lauzier's
    method, as Saha, Tahtali, Lambert and Pickering describe it.
    """

    name: ClassVar[str] = "piccs"
    footprint: ClassVar[Footprint] = Footprint(8.1, 2.3)
    prior: Prior | None = parameter(None, "On the same grid; none: a smoothed first image.")
    prior_weight: float = parameter(0.5, "The prior's share of the penalty.", at_least=0, at_most=1)

    def split_off_prior(self) -> tuple[Method, Prior | None]:
        return replace(self, prior=None), self.prior

    def steps(self, problem: Problem) -> Iterator[Step]:
        return self._rounds(problem, "lauzier", self.prior_weight)
