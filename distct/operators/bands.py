"""A part's share of a matrix whose rays cross from one part into the next.

A part's slices project into a *band* of detector rows, which overlaps its neighbours' bands. Each
row has one owner. The owners add up the parts' projections, and hand out their rows for a back
projection, so nothing is computed twice.
"""

from collections.abc import Sequence

from distct.geometry import Block, Grid, Trajectory
from distct.kernels import GROUP_LANES
from distct.operators import packed
from distct.operators.matrix import Matrix, Views
from distct.operators.packed import Packed, groups_for
from distct.operators.partition import Partition


def bands_of(geometry: Trajectory, grid: Grid, owned: Sequence[Block]) -> list[range]:
    """Each part's band, widened to the whole groups in which the rows are owned."""
    first, stop = owned[0].rows.start, owned[-1].rows.stop
    bands = []
    for block in owned:
        seen = geometry.block(grid, block.slices, closed=False).rows
        low = min(max(seen.start, first), stop - 1)
        low -= (low - first) % GROUP_LANES
        bands.append(range(low, min(low + GROUP_LANES * groups_for(max(seen.stop - low, 1)), stop)))
    return bands


def overlap(rows: range, other: range) -> range:
    return range(max(rows.start, other.start), min(rows.stop, other.stop))


def _groups_shared(rows: range, others: Sequence[range]) -> dict[int, slice]:
    """For each of `others` that overlaps `rows`, the groups of `rows` in which it does."""
    shared = {part: overlap(rows, other) for part, other in enumerate(others)}
    return {
        part: slice((both.start - rows.start) // GROUP_LANES, groups_for(both.stop - rows.start))
        for part, both in shared.items()
        if both
    }


class SharedMatrix(Matrix):
    """It takes a part's own slices to its own rows. `local` takes them to its band."""

    def __init__(self, local: Matrix, partition: Partition, bands: Sequence[range]) -> None:
        super().__init__(local.table, len(local.all_views))
        self.local, self.partition = local, partition
        owned = [block.rows for block in partition.owned]
        self._row_groups = groups_for(len(owned[partition.index]))
        self._owners = _groups_shared(bands[partition.index], owned)
        self._users = _groups_shared(owned[partition.index], bands)

    def image_shape(self, width: int) -> tuple[int, ...]:
        return self.local.image_shape(width)

    def sinogram_shape(self, views: int, width: int) -> tuple[int, ...]:
        return (views, self._row_groups, *self.local.sinogram_shape(views, width)[2:])

    def band_of(self, sinogram: Packed) -> Packed:
        """This part's band, from the parts' own rows."""
        outgoing = {part: sinogram[:, groups].copy() for part, groups in self._users.items()}
        received = self.partition.exchange(outgoing, self._owners)
        band = packed.zeros(*self.local.sinogram_shape(len(sinogram), GROUP_LANES))
        for part, groups in self._owners.items():
            band[:, groups] = received[part]
        return band

    def _project(self, views: Views, image: Packed, sinogram: Packed) -> None:
        band = self.local.forward(image, views)
        outgoing = {part: band[:, groups].copy() for part, groups in self._owners.items()}
        del band
        for part, share in self.partition.exchange(outgoing, self._users).items():
            sinogram[:, self._users[part]] += share

    def _backproject(self, views: Views, sinogram: Packed, image: Packed) -> None:
        self.local.adjoint(self.band_of(sinogram), views, out=image)
