"""Work only on the voxels that have not settled.

After a coarse start, the air and the depths of sound material are right already. So the steps go to
the *active* voxels, which are near an edge, and the projection of all others stays fixed. At each
search for flaws, the data review that choice.
"""

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.kernels.constants import GROUP_LANES
from distct.methods.data_terms import DualStep
from distct.methods.problem import Problem, SolverState
from distct.operators import packed
from distct.operators.packed import Active, Packed, PerLane, any_lane
from distct.operators.smoothing import GroupFilter, gaussian

_BLUR = gaussian(1.0, 2)
# In shares of the material's level: at an edge a voxel differs so much from its blurred self, and
# air is below the second.
_EDGE, _AIR = 0.03, 0.1
# Coarse voxels can't follow an edge, and the material within so many pixels of it shows that.
_DEPTH = 12
# So with the air beside it, the active layer at a surface is about so deep, across and along z.
_LAYER_ACROSS, _LAYER_UP = 2 * _DEPTH, 3 * GROUP_LANES
# Through that blur, total variation can hold at most 1.6 alpha of the data's pull on a voxel. A
# settled voxel wakes somewhat sooner.
_MOST_PULL = 1.2


class WholeImage:
    """Every voxel of the problem's operator is worked on throughout.

    With `pins_air`, the penalty is told of those that it lacks, and must leave them at 0.
    """

    def __init__(self, problem: Problem, *, pins_air: bool) -> None:
        self.problem, self.matrix = problem, problem.matrix
        self.active = problem.operator.active if pins_air else None

    def choose(self, image: Packed) -> None:
        """Decide from a start which voxels are worked on."""

    def with_own(self, state: SolverState) -> SolverState:
        """The solver's state, with what a checkpoint must hold beside it."""
        return state

    def take_up(self, image: Packed, data: DualStep, extrapolated: Packed) -> None:
        """Prepare for a step, at the start or after a checkpoint was restored."""

    def project(self, image: Packed) -> Packed:
        return self.matrix.forward(image)

    def back_project(self, duals: Packed, out: Packed) -> None:
        if self.active is None and self.problem.operator.active is not None:
            out.fill(0)  # The penalty reads what the matrix does not write.
        self.matrix.adjoint(duals, out=out)

    def for_search(self, image: Packed) -> Problem:
        """The problem in which to look for flaws."""
        return self.problem

    def review(
        self, image: Packed, data: DualStep, weight_cut: NDArray[np.int8], extrapolated: Packed
    ) -> None:
        """Decide again after a search for flaws, which has overwritten `extrapolated`."""
        extrapolated.fill(0)


class ActiveSet(WholeImage):
    """`active` grows in place. A step must leave the other voxels of both images as they are."""

    active: Active

    def __init__(self, problem: Problem, alpha: PerLane, contrast: PerLane) -> None:
        super().__init__(problem, pins_air=True)
        self.partition, self.alpha = problem.operator.partition, float(alpha[0])
        self.level = float(self.partition.max(contrast)[0])
        self.active = packed.zeros(*self.matrix.image_axes, dtype=np.bool_)

    def choose(self, image: Packed) -> None:
        groups = GroupFilter(image, self.partition, spans_slices=True)

        def edges_and_material(k: int) -> tuple[Active, Active]:
            if groups.is_below(k, _EDGE * self.level):
                return self.active[k], self.active[k]
            detail = groups.smoothed(k, _BLUR)
            detail -= image[k]
            return any_lane(abs(detail) > _EDGE * self.level), self._material(image[k])

        found = self.partition.pool.map(edges_and_material, range(len(image)))
        edges, material = np.swapaxes(found, 0, 1)
        below, above = self.partition.halos(edges[0], edges[-1])
        padded = np.concatenate([below[None], edges, above[None]])

        def activate(k: int) -> None:
            is_near = _widened(padded[k] | padded[k + 1] | padded[k + 2], _DEPTH)
            self.active[k] = _widened(edges[k], 1) | (material[k] & is_near)

        self.partition.pool.map(activate, range(len(image)))

    def with_own(self, state: SolverState) -> SolverState:
        return state._replace(images=[*state.images, self.active])

    def take_up(self, image: Packed, data: DualStep, extrapolated: Packed) -> None:
        restricted = self.problem.restricted_to(self.active)
        self.matrix, self.active[...] = restricted.matrix, restricted.operator.active
        self.settled = self.matrix.forward(image)
        np.subtract(data.residual, self.settled, out=self.settled)
        self.settled += self.problem.data
        self.partition.pool.in_parts(np.copyto, extrapolated, image)

    def project(self, image: Packed) -> Packed:
        projected = self.matrix.forward(image)
        self.partition.pool.in_parts(np.add, projected, self.settled, projected)
        return projected

    def for_search(self, image: Packed) -> Problem:
        material = self.partition.pool.map(self._material, list(image))
        return self.problem.restricted_to(self.active | material)

    def _material(self, group: Packed) -> Active:
        return any_lane(group > _AIR * self.level)

    def review(
        self, image: Packed, data: DualStep, weight_cut: NDArray[np.int8], extrapolated: Packed
    ) -> None:
        """Wake the voxels that the data pull harder than the penalty holds, and those of flaws."""
        del self.settled
        self.problem.matrix.adjoint(data.duals, out=extrapolated)
        slopes = GroupFilter(extrapolated, self.partition, spans_slices=True)
        most = _MOST_PULL * self.alpha

        def wake(k: int) -> None:
            slope = slopes.smoothed(k, _BLUR)
            is_pulled = any_lane((slope < -most) | ((slope > most) & (image[k] > 0)))
            self.active[k] |= _widened(
                (is_pulled & ~self.active[k]) | any_lane(weight_cut[k] > 0), 1
            )

        self.partition.pool.map(wake, range(len(image)))
        self.take_up(image, data, extrapolated)


def active_shares(coarse: NDArray[np.float32], across: float, up: float) -> Floats:
    """What share of the voxels will be active, at each slice of a coarse (z, y, x) volume.

    Its voxels are `across` pixels wide and `up` slices high. The active ones lie in a layer under
    the surface, which whole groups make deeper along z. They are no more than the material.
    """
    level = packed.ratio(np.square(coarse).sum(), coarse.sum(keepdims=True)).item() or 1.0
    z, y, x = (abs(np.diff(coarse, axis=k, prepend=0)) / level for k in range(3))
    layer = np.hypot(y, x) * _LAYER_ACROSS / across + z * _LAYER_UP / up
    shares = np.minimum(*(one.mean(axis=(1, 2)) for one in (layer, coarse > _AIR * level)))
    return np.asarray(scipy.ndimage.maximum_filter1d(shares, 1 + int(GROUP_LANES / up)), float)


def _widened(active: Active, pixels: int) -> Active:
    """Along y and x."""
    return np.asarray(scipy.ndimage.maximum_filter(active, 2 * pixels + 1, axes=(-2, -1)))
