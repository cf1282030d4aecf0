"""A rank's share of a matrix whose rays cross from one subdomain into the next.

A rank's slices project into a *band* of detector rows and views, which overlaps its neighbours'
bands. Each reading has one owner. The owners add up the ranks' projections, and hand out their
readings for a back projection, so nothing is computed twice.
"""

from collections.abc import Sequence

import numpy as np

from distct.geometry import Block, Grid, Trajectory
from distct.kernels.constants import GROUP_LANES
from distct.operators import packed, spill
from distct.operators.matrix import Matrix, Views
from distct.operators.packed import Packed, groups_for
from distct.operators.partition import Partition


def bands_of(geometry: Trajectory, grid: Grid, owned: Sequence[Block]) -> list[Block]:
    """Each rank's slices with their band, widened to the whole groups in which rows are owned."""
    first, stop = owned[0].rows.start, owned[-1].rows.stop
    views = range(min(one.views.start for one in owned), max(one.views.stop for one in owned))
    bands = []
    for block in owned:
        seen = geometry.block(grid, block.slices, closed=False)
        low = min(max(seen.rows.start, first), stop - 1)
        low -= (low - first) % GROUP_LANES
        rows = range(low, min(low + GROUP_LANES * groups_for(max(seen.rows.stop - low, 1)), stop))
        bands.append(Block(block.slices, rows, overlap(seen.views, views) or views[:1]))
    return bands


def overlap(indices: range, other: range) -> range:
    return range(max(indices.start, other.start), min(indices.stop, other.stop))


def _shared(own: Block, others: Sequence[Block], views: Views) -> dict[int, tuple[slice, slice]]:
    """For each of `others` that overlaps `own`, where it does in `own`'s sinogram of `views`."""
    found, skipped = {}, np.searchsorted(views, own.views.start)
    for rank, other in enumerate(others):
        rows, both = overlap(own.rows, other.rows), overlap(own.views, other.views)
        if rows and both:
            first, stop = rows.start - own.rows.start, rows.stop - own.rows.start
            places = np.searchsorted(views, [both.start, both.stop]) - skipped
            found[rank] = slice(*places), slice(first // GROUP_LANES, groups_for(stop))
    return found


class SharedMatrix(Matrix):
    """It takes a rank's own slices to its own readings. `local` takes them to its band.

    The views that it is given must be in rising order.
    """

    def __init__(self, local: Matrix, partition: Partition, bands: Sequence[Block]) -> None:
        self.own, self.bands = partition.owned[partition.index], bands
        view_axes = groups_for(len(self.own.rows)), local.view_axes[-1]
        super().__init__(local.image_axes, view_axes, len(local.all_views), self.own.views)
        self.local, self.partition = local, partition

    def _owners(self, views: Views) -> dict[int, tuple[slice, slice]]:
        return _shared(self.bands[self.partition.index], self.partition.owned, views)

    def band_of(self, sinogram: Packed, views: Views | None = None) -> Packed:
        """This rank's band, from the ranks' own readings."""
        views = self.all_views if views is None else views
        users, owners = _shared(self.own, self.bands, views), self._owners(views)
        sent = packed.copy(sinogram)
        received = self.partition.exchange({k: sent[at] for k, at in users.items()}, owners)
        del sent
        band = packed.zeros(*self.local.sinogram_shape(len(self.local.held(views)), GROUP_LANES))
        for rank, at in owners.items():
            band[at] = received[rank]
            spill.release(received.pop(rank))
        return band

    def _project(self, views: Views, image: Packed, sinogram: Packed) -> None:
        band, users = self.local.forward(image, views), _shared(self.own, self.bands, views)
        outgoing = {rank: band[at] for rank, at in self._owners(views).items()}
        del band
        for rank, share in self.partition.exchange(outgoing, users).items():
            sinogram[users[rank]] += share
            spill.release(share)

    def _backproject(self, views: Views, sinogram: Packed, image: Packed) -> None:
        self.local.adjoint(self.band_of(sinogram, views), views, out=image)
