"""The default method: it decides from the data how to reconstruct them."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from distct.geometry import CircularBeam, Grid
from distct.geometry.coverage import arc_of
from distct.methods.analytic import FBP
from distct.methods.base import Choice, Footprint, Method, Passes, Trials
from distct.methods.cross_validation import direction_numbers, search_alpha
from distct.methods.data_terms import LeastSquares
from distct.methods.inserts import around_inserts
from distct.methods.loop import Penalised, iterations_parameter, passes_of
from distct.methods.problem import Problem, Step
from distct.methods.restoring import (
    ACROSS_SLICES,
    AMONG_INSERTS,
    DEBLURRED,
    WITHIN_SLICES,
    Boldness,
)
from distct.methods.solvers.coarse_start import (
    coarse_to_fine,
    coarser_setups,
    ladder_of,
    passes_from_coarse,
    specs_of_all_grids,
)
from distct.methods.solvers.primal_dual import Objective, StepSchedule
from distct.operators import analytic, packed
from distct.operators.attenuation import typical_mu
from distct.operators.cache import CacheSpecs, build_afresh
from distct.operators.matrix import MatrixSpec
from distct.operators.setup import Setup
from distct.operators.wiener import noise_gain
from distct.parameters import parameter
from distct.penalties import ReweightedTV, VolumeTV
from distct.penalties.volume_variation import MOST_Z_SCALE
from distct.statistics.noise import roughness

_CLEAN = 0.08  # FBP will do if its noise is below this share of the object's typical mu.
_SHADOW = 0.1  # A column is in the object's shadow if it reaches this share of the highest reading.
_FEWEST_FOR_FBP = 150  # views. With fewer, even a small object gains from the penalty.
_ENOUGH_FOR_FBP = 180  # views. With one more for every two columns, streaks are below the noise.
_FBP_CHECK_VIEWS = 4  # So few are held out that the others still sample the object finely.
# For the plan: the usual steps within slices, where a coarse start halves them, and across slices.
_USUAL_STEPS, _STEPS_ACROSS = 110, 48
# In detectors. A grid that follows the outline is seldom so wide. A coarse start makes it cheap.
_WIDEST_OUTLINE, _WIDEST_FROM_COARSE = 1.65, 2.5
# `ReweightedTV.reweighting` and `LeastSquares.coupling` follow the setup's sparsity, within these
# ranges. With many views, unpenalised edges would turn jagged, and fine detail can be trusted.
_REWEIGHTING_RANGE = (0.45, 1.2)
_COUPLING_BY_SPARSITY = ([0.35, 0.6], [0.25, 1])
# The same two for a penalty across slices, with the factor on `tolerance` and the step schedule.
# These gave the least error on simulated castings, from few views and from many.
_REWEIGHTING_ACROSS, _COUPLING_ACROSS, _TOLERANCE_ACROSS = 1.5, 0.2, 10
_SCHEDULE_ACROSS = StepSchedule(warm_up_steps=6, relaxation=1.7, search_interval=8)
# Only the penalty fills in a laminography's missing cone, which takes longer steps, and more.
_SCHEDULE_OF_LAMINOGRAPHY = replace(_SCHEDULE_ACROSS, step_ratio=0.14)
_TOLERANCE_OF_LAMINOGRAPHY = 5
_ERASED = 2.4  # voxels across, in simulated castings, where alpha is mu times the curvature


@dataclass(frozen=True, kw_only=True)
class Auto(Penalised):
    """Reweighted total variation at the alpha that best predicts held-out views, or else FBP.

    Minimise |Ax - y|_W^2 / 2 + alpha sum w |grad x| with x >= 0. W trusts the finest detail on
    the detector and the noisiest rays least. w falls where the image has an edge, and where the
    residual shows a flaw that the penalty has erased. In a cone, grad spans the slices too.
    """

    name: ClassVar[str] = "auto"
    serves_cones: ClassVar[bool] = True
    spills_sinograms: ClassVar[bool] = True
    footprint: ClassVar[Footprint] = Footprint(7.7, 7.4)
    alpha: float | Literal["auto"] = parameter(
        "auto", "The penalty's factor. Give a stored one to treat parts alike.", at_least=0
    )
    iterations: int = iterations_parameter(300, "The most steps to take.")
    tolerance: float = parameter(
        7e-4, "Stop at steps of this share of the image; less with many views.", at_least=0
    )
    across_slices: bool | None = parameter(
        None, "Whether the penalty spans slices. By default it does in a cone, and not in a stack."
    )

    @property
    def cone_footprint(self) -> Footprint:
        """The image, its extrapolation, the duals, and two bytes a voxel for restoring flaws.

        A coarse start takes no more, but the settled voxels' projection is one more sinogram.
        """
        return Footprint(4.0 if self.across_slices is not False else 4.5, 8.4)

    @property
    def joins_stacks(self) -> bool:
        return bool(self.across_slices)

    def undoes_blur(self, setup: Setup, sample: NDArray[np.float32]) -> bool:
        """Only a penalty across slices holds that much noise back."""
        iterates = self.likely_choice(setup, sample).iterates
        return setup.geometry.crosses_slices and self.spans_slices(setup) and iterates

    def widest_outline(self, setup: Setup) -> float:
        return _WIDEST_FROM_COARSE if self._refines_cone(setup) else _WIDEST_OUTLINE

    def likely_choice(self, setup: Setup, sample: NDArray[np.float32]) -> Method:
        orbit = setup.geometry.orbit
        return FBP() if self.undecided and orbit and _suits_fbp(orbit, setup.grid, sample) else self

    def choose(self, setup: Setup, sample: NDArray[np.float32], trials: Trials) -> Choice:
        geometry = setup.geometry.orbit
        if geometry is None or not _suits_fbp(geometry, setup.grid, sample):
            return search_alpha(self.name, plane_objective(setup), setup, sample, trials)
        (error,) = trials.run([functools.partial(_fbp_error, geometry, setup, sample)], ())
        reason = (
            f"The {geometry.views} views are many and clean, so auto uses FBP, which predicts "
            f"held-out views to {100 * error:.2f} %."
        )
        return Choice(FBP.name, None, error, reason)

    def with_choice(self, choice: Choice) -> Method:
        return FBP() if choice.alpha is None else replace(self, alpha=choice.alpha)

    def cache_specs(self, setup: Setup) -> CacheSpecs:
        return specs_of_all_grids(setup, self._objective(setup))

    def usual_iterations(self, setup: Setup) -> int:
        objective = self._objective(setup)
        if self._settles(setup):
            usual = ladder_of(setup, objective).schedules[-1].least_steps
        elif coarser_setups(setup, objective):
            usual = _USUAL_STEPS // 2
        elif self.spans_slices(setup):
            usual = self.iterations if setup.is_past_detector else _STEPS_ACROSS
        else:
            usual = _USUAL_STEPS
        return min(self.iterations, usual)

    def passes(self, setup: Setup) -> float:
        usual = self.usual_iterations(setup)
        if self._settles(setup):
            return sum(self.passes_until(setup, usual))
        return passes_of(setup, usual)

    def passes_until(self, setup: Setup, iteration: int) -> Passes:
        if self._settles(setup):
            return passes_from_coarse(setup, self._objective(setup), iteration)
        return super().passes_until(setup, iteration)

    def _settles(self, setup: Setup) -> bool:
        """Whether it comes from coarser grids, and then works on the active voxels alone."""
        return self._refines_cone(setup) and bool(coarser_setups(setup, self._objective(setup)))

    def spans_slices(self, setup: Setup) -> bool:
        return setup.joins_slices and self.across_slices is not False

    def _refines_cone(self, setup: Setup) -> bool:
        """Inserts have a pilot image of their own, and a laminography is slow to settle."""
        is_plain = not (setup.main_mu or setup.geometry.is_laminography)
        return setup.geometry.crosses_slices and self.spans_slices(setup) and is_plain

    def erased_diameter(self, setup: Setup, mu: float) -> float:
        """Total variation gains r^2 by filling a pore in, and the data term loses r^4."""
        alpha = float(self.alpha) * noise_gain(setup.deblurred)
        return float(_ERASED * setup.grid.pixel_size * np.sqrt(alpha / mu / setup.curvature))

    def steps(self, problem: Problem) -> Iterator[Step]:
        alpha = problem.alpha_per_lane(self.alpha) * noise_gain(problem.setup.deblurred)
        # More views allow a truer image, which takes finer steps to reach.
        tolerance = self.tolerance * min(problem.setup.sparsity, 1)
        objective = self._objective(problem.setup, len(problem.operator.block.slices))
        if objective.spans_slices and not problem.setup.is_past_detector:
            is_steep = problem.setup.geometry.is_laminography
            tolerance *= _TOLERANCE_OF_LAMINOGRAPHY if is_steep else _TOLERANCE_ACROSS
        if problem.setup.main_mu:
            return around_inserts(problem, objective, alpha, tolerance)
        return coarse_to_fine(problem, objective, alpha, tolerance)

    def _boldness(self, setup: Setup) -> Boldness:
        if setup.deblurred:
            return AMONG_INSERTS if setup.main_mu else DEBLURRED
        return ACROSS_SLICES if self.spans_slices(setup) else WITHIN_SLICES

    def _objective(self, setup: Setup, slices: int = 0) -> Objective:
        """For a rank that has so many slices."""
        objective = replace(plane_objective(setup), restoration=self._boldness(setup))
        if not self.spans_slices(setup):
            return objective
        z_scale = min(setup.grid.pixel_size / setup.slice_spacing, MOST_Z_SCALE)
        penalty = VolumeTV(_REWEIGHTING_ACROSS, z_scale, slices)
        starts_coarse = self._refines_cone(setup)
        objective = replace(
            objective, penalty=penalty, spans_slices=True, starts_coarse=starts_coarse
        )
        schedule = _SCHEDULE_OF_LAMINOGRAPHY if setup.geometry.is_laminography else _SCHEDULE_ACROSS
        data_term = LeastSquares(_COUPLING_ACROSS, weighs_rays=True)
        return replace(objective, data_term=data_term, schedule=schedule, pins_air=True)


def plane_objective(setup: Setup, *, weighs_rays: bool = True) -> Objective:
    coupling = float(np.interp(setup.sparsity, *_COUPLING_BY_SPARSITY))
    reweighting = float(np.clip(setup.sparsity, *_REWEIGHTING_RANGE))
    data_term = LeastSquares(coupling, weighs_rays)
    return Objective(
        ReweightedTV(reweighting), data_term, starts_coarse=not setup.joins_slices, skips_air=True
    )


def _suits_fbp(geometry: CircularBeam, grid: Grid, sample: NDArray[np.float32]) -> bool:
    """Whether the views go all round, sample the object finely, and are quiet."""
    lanes, spacing = packed.pack(sample), max(geometry.ray_spacing, grid.pixel_size)
    shadow = np.flatnonzero(sample.max(axis=(0, 1)) > _SHADOW * sample.max())
    if not len(shadow):
        return False
    width = 2 * abs(shadow - geometry.axis_column).max() * geometry.ray_spacing / spacing
    fan = np.ptp(geometry.fan_angles()[shadow])
    # The opposite views of a fan fall between each other; parallel ones repeat each other.
    distinct = direction_numbers(geometry.angles_deg).max() + 1
    views = geometry.views if geometry.inverse_source_distance else distinct
    enough = views >= max(min(np.pi / 2 * width, _ENOUGH_FOR_FBP + width / 2), _FEWEST_FOR_FBP)
    all_round = arc_of(geometry.angles_deg).length >= 0.99 * (np.pi + fan)

    gain = np.pi / np.sqrt(12 * geometry.views * spacing**3 / geometry.ray_spacing)
    noise = packed.ratio(gain * roughness(lanes), typical_mu(lanes, geometry.ray_spacing))
    return bool(enough and all_round and np.median(noise[: len(sample)]) <= _CLEAN)


def _fbp_error(
    geometry: CircularBeam, setup: Setup, sample: NDArray[np.float32], *_: object
) -> float:
    direction, lanes = direction_numbers(geometry.angles_deg), packed.pack(sample)
    places = (np.arange(_FBP_CHECK_VIEWS) + 0.4) / _FBP_CHECK_VIEWS
    held = np.isin(direction, (places * direction.max()).astype(int))
    grid = setup.grid
    image = analytic.fbp(geometry[~held], grid, lanes[~held], "ramp")
    # Not every view sees the corners, and FBP leaves nonsense there.
    reach = (abs(np.arange(geometry.columns) - geometry.axis_column)).max() * geometry.ray_spacing
    image[np.hypot(grid.x, grid.y[:, None]) > reach * np.cos(geometry.fan_angles()).min()] = 0
    matrix = build_afresh(MatrixSpec(replace(setup, geometry=geometry[held])))
    residual = (matrix.forward(image) - lanes[held]).astype(np.float64)
    return float(np.linalg.norm(residual) / np.linalg.norm(lanes[held].astype(np.float64)))
