"""Cut one problem along z into subdomains, each of whole groups of slices."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from distct.geometry import Block, Floats
from distct.kernels.constants import GROUP_LANES
from distct.operators.bands import overlap
from distct.operators.packed import groups_for
from distct.operators.setup import Setup

# A slice of air, or one that few rays cross, still costs the first of these shares of a full one.
# The others cut
# the slices more evenly, where the end workers would otherwise have no room for theirs.
LEAST_SHARES = (0.2, 0.5, 1.0)


def domain_of(setup: Setup, slices: range) -> Block:
    """All that is computed to keep `slices`. It begins whole groups below the first of those."""
    block = setup.block(slices, closed=True)
    below = GROUP_LANES * groups_for(slices.start - block.slices.start)
    return replace(block, slices=range(slices.start - below, block.slices.stop))


def reached_by_group(setup: Setup, box: Block) -> Floats:
    """For each group of slices, the share of its voxels that the box's rays reach."""
    groups = [box.slices[k:][:GROUP_LANES] for k in range(0, len(box.slices), GROUP_LANES)]
    if not setup.geometry.slices_follow_rows(setup.grid):
        return np.ones(len(groups))
    shadows = [setup.geometry.rows_reached(setup.grid, group) for group in groups]
    return np.array([max(len(overlap(s, box.rows)) / len(s), LEAST_SHARES[0]) for s in shadows])


def balanced(work: Floats, threads: Sequence[int]) -> list[range]:
    """Each worker's groups, with work in proportion to its threads."""
    able, done = np.cumsum([0, *threads]), np.cumsum([0, *work])
    cuts = abs(done / done[-1] - able[:, None] / able[-1]).argmin(axis=1)
    places = np.arange(len(cuts))  # Every worker gets a group at the least.
    cuts = np.maximum.accumulate((cuts - places).clip(0, len(work) - places[-1])) + places
    return [range(*pair) for pair in itertools.pairwise(cuts.tolist())]


def subdomains_of(setup: Setup, domain: Block, first_groups: Sequence[int]) -> list[Block]:
    """The slices from each of those groups on, with the readings most nearly level with them."""
    geometry, heights = setup.geometry, GROUP_LANES * np.array(first_groups[1:])
    cuts = domain.slices.start + heights
    slices = _cut(domain.slices, cuts)
    if geometry.travels:
        views, (bottom, step, _) = domain.views, geometry.slice_axis(setup.grid)
        axis = geometry.axis_heights[views]
        below, rises = np.sort(axis).searchsorted(bottom + step * cuts), axis[0] <= axis[-1]
        runs = _cut(views, views.start + below if rises else views.stop - below[::-1])
        pairs = zip(slices, runs if rises else runs[::-1], strict=True)
        return [Block(own, domain.rows, run) for own, run in pairs]
    level = cuts - domain.rows.start
    if not geometry.slices_follow_rows(setup.grid):
        level = heights * len(domain.rows) / len(domain.slices)
    rows = _cut(domain.rows, domain.rows.start + GROUP_LANES * np.round(level / GROUP_LANES))
    return [Block(*pair) for pair in zip(slices, rows, strict=True)]


def _cut(indices: range, places: Iterable[float]) -> list[range]:
    inner = (min(max(int(place), indices.start), indices.stop) for place in places)
    return [range(*pair) for pair in itertools.pairwise([indices.start, *inner, indices.stop])]
