"""Take away the specks of the opposite sign that grow beside a restored flaw.

Where the penalty is cut, noise gets in with the flaw. A bright voxel on a pore's rim would pass for
an inclusion, and a dark one on an inclusion's rim for a pore. The evidence was for one sign alone,
so such voxels are clipped to the range of their surroundings. To penalise them in the solver
instead would make the pores shallower, and lose the smallest.
"""

import numpy as np
from numpy.typing import NDArray

from distct.operators.packed import Packed
from distct.operators.partition import Partition
from distct.operators.smoothing import GroupFilter, gaussian, over_windows

# A voxel's surroundings are every second voxel within this reach. Their range is that between these
# quantiles, which a small flaw barely moves, and which an edge widens so that nothing is clipped.
_REACH, _STEP, _QUANTILES = 4, 2, np.array([0.2, 0.5, 0.8])
# Through this blur, a flaw outweighs a speck on its rim, but not a second flaw that touches it.
_BLUR = gaussian(1.0, 3)


def trim_specks(
    image: Packed, weight_cut: NDArray[np.int8], partition: Partition, *, spans_slices: bool
) -> None:
    """Change `image` in place, and only where the penalty's weight was cut."""
    groups = GroupFilter(image, partition, spans_slices=spans_slices)
    cuts, reach_in_z = weight_cut.reshape(-1, *image.shape[-3:]), _REACH * spans_slices

    def trimmed(k: int) -> tuple[tuple[NDArray[np.intp], ...], Packed]:
        y, x, z = at = np.unravel_index(np.flatnonzero(cuts[k]), cuts[k].shape)
        values = groups.groups[k][at]
        if not len(values):
            return at, values
        around, reach = groups.with_halos(k, reach_in_z), (_REACH, _REACH, reach_in_z)
        low, level, high = over_windows(around, (y, x, z + reach_in_z), reach, _quantiles, _STEP).T
        is_in_pore = groups.smoothed(k, _BLUR)[at] < level
        return at, np.where(is_in_pore, np.minimum(values, high), np.maximum(values, low))

    changes = partition.pool.map(trimmed, range(len(cuts)))
    for group, (at, values) in zip(groups.groups, changes, strict=True):
        group[at] = values


def _quantiles(rows: Packed) -> Packed:
    return np.sort(rows)[:, np.rint(_QUANTILES * (rows.shape[1] - 1)).astype(int)]
