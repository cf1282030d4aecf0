"""Find the pose of a scanned part on its reference, from points of both surfaces.

The moments, and turns in all directions, give the first poses. The best of them may still be wrong
by a symmetry of the part's bulk, which leaves some hole or keyway unmatched on each surface. So
the turns that carry the one's unmatched points onto the other's are tried next.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distct.geometry import Floats
from distct.inspection.shape.alignment import (
    Field,
    Points,
    Surface,
    aligned,
    as_poses,
    dot,
    inverse,
    polished,
)
from distct.lazy import import_module

FEWEST_POINTS = 20  # of each surface
_SPINS = 24  # About each principal axis.
_TURNS = 300  # In all directions, for a part whose moments say nothing.
_CHECKED_POINTS = 50_000  # A pose is judged by so many points of each surface.
_FEWEST_STRAYS = 10  # Fewer unmatched points than this prove nothing.
_SAME_BULK = 0.1  # Poses whose unmatched shares differ by less may differ by a symmetry.


@dataclass(frozen=True, eq=False)
class Fit:
    """How a scanned surface lies on its reference.

    Attributes:
        pose: The 4 x 4 matrix from the scan's x, y and z to the reference's. It never mirrors.
        matched: The share of the scan's surface that lies within 1.5 spacings of the reference's
            and faces the same way, and that share of the reference's.
        is_mirrored: Whether the reference's mirror image fits clearly better than `pose`.
    """

    pose: Floats
    matched: tuple[float, float]
    is_mirrored: bool


def register(
    points: Floats,
    normals: Floats,
    reference_points: Floats,
    reference_normals: Floats,
    spacing: float,
) -> Fit:
    """The rigid pose that fits most of the surface, however the part lies.

    Args:
        points: The x, y and z of points that are spread evenly over the scanned surface.
        normals: Their outward unit normals.
        reference_points: The same for the reference.
        reference_normals: Their outward unit normals.
        spacing: About how far apart neighbouring points are.
    """
    scan = Surface(points, normals, spacing)
    reference = Surface(reference_points, reference_normals, spacing)
    search = _Search(scan, reference)
    best = search.past_symmetries(search.first(handedness=1))
    pose = as_poses(np.eye(3), reference.centre) @ best.pose @ as_poses(np.eye(3), -scan.centre)
    return Fit(pose, best.matched, search.is_mirrored(best))


class _Trial(NamedTuple):
    """A pose, and its *strays*: the patches of each surface that miss the other."""

    pose: Floats
    matched: tuple[float, float]
    scan_strays: Points
    reference_strays: Points

    @property
    def strays(self) -> int:
        return len(self.scan_strays.places) + len(self.reference_strays.places)


class _Search:
    def __init__(self, scan: Surface, reference: Surface) -> None:
        self.scan, self.reference, self.field = scan, reference, Field(reference)

    def first(self, handedness: int) -> Floats:
        """A pose that fits the bulk. With a handedness of -1, it mirrors."""
        turns = self.reference.axes @ _starts() @ (handedness * self.scan.axes.T)
        poses = self._roughly(as_poses(turns), points=100, steps=5, reach=0.5, kept=48)
        poses = self._roughly(poses, points=400, steps=6, reach=0.2, kept=8)
        poses = self._closely(poses, self._sample(400))
        return poses[self._missed(poses, self._sample(1000)).argmin()]

    def past_symmetries(self, pose: Floats) -> _Trial:
        """The best of the poses that fit the bulk as that one does."""
        best = self._trial(pose)
        for _ in range(3):
            rival = self._rival(best)
            if rival is None or (trial := self._trial(rival)).strays >= best.strays:
                break
            best = trial
        return best

    def is_mirrored(self, rigid: _Trial) -> bool:
        if rigid.strays < 2 * _FEWEST_STRAYS:
            return False
        pose = self.first(handedness=-1)
        missed = self._missed(np.array([pose, rigid.pose]), self._sample(1000))
        if missed[0] > missed[1] + _SAME_BULK:
            return False
        mirrored = self.past_symmetries(pose)
        is_better = rigid.strays >= 1.5 * mirrored.strays + 2 * _FEWEST_STRAYS
        return min(mirrored.matched) >= 0.7 and is_better

    def _sample(self, count: int) -> Points:
        return self.scan.points.take(slice(count))

    def _missed(self, poses: Floats, points: Points) -> Floats:
        return self.reference.misses(points.moved(poses)).mean(axis=-1)

    def _roughly(self, poses: Floats, points: int, steps: int, reach: float, kept: int) -> Floats:
        """The best distinct poses after some steps, which reach that share of the part's radius."""
        sample, cell = self._sample(points), self.field.cell
        cutoffs = np.geomspace(max(reach * self.reference.radius, 3 * cell), 2 * cell, steps)
        poses = aligned(poses, sample, self.field.partners, cutoffs)
        return self._distinct(poses[np.argsort(self.field.costs(sample.moved(poses)))])[:kept]

    def _closely(self, poses: Floats, points: Points) -> Floats:
        cutoffs = np.geomspace(4 * self.reference.gap, 1.5 * self.reference.spacing, 6)
        return aligned(poses, points, self.reference.partners, cutoffs)

    def _distinct(self, poses: Floats) -> Floats:
        """Without those that move the part to within a cell of where an earlier one does."""
        places = self._sample(8).moved(poses).places.reshape(len(poses), -1)
        squares = dot(places, places)
        is_close = squares[:, None] + squares - 2 * places @ places.T < 8 * self.field.cell**2
        return poses[~np.tril(is_close, -1).any(axis=1)]

    def _trial(self, pose: Floats) -> _Trial:
        pose = polished(pose, self.scan, self.reference)
        ours, our_strays = _compare(self.scan, self.reference, pose)
        theirs, their_strays = _compare(self.reference, self.scan, inverse(pose))
        return _Trial(pose, (ours, theirs), our_strays, their_strays)

    def _rival(self, trial: _Trial) -> Floats | None:
        """A pose that promises to match more, if one of the part's symmetries leads to it."""
        strays = trial.scan_strays
        if min(len(strays.places), len(trial.reference_strays.places)) < _FEWEST_STRAYS / 2:
            return None
        turns = _carrying(strays.moved(trial.pose), trial.reference_strays, self.reference)
        poses = self._roughly(as_poses(turns) @ trial.pose, 100, steps=4, reach=0.2, kept=200)
        sample = self._sample(400)
        share = len(strays.places) / min(len(self.scan.points.places), _CHECKED_POINTS)
        poses = poses[np.argsort(self._missed(poses, strays.take(slice(60))), kind="stable")]
        costs = self.field.costs(sample.moved(np.vstack([poses, trial.pose[None]])))
        poses = poses[costs[:-1] < costs[-1] + _SAME_BULK][:8]
        if not len(poses):
            return None
        both = Points(*map(np.vstack, zip(sample, strays.take(slice(100)), strict=True)))
        poses = self._closely(poses, both)
        gains = share * (1 - self._missed(poses, strays.take(slice(400))))
        sample = self._sample(1000)
        sound = sample.take(np.flatnonzero(~self.reference.misses(sample.moved(trial.pose))))
        # A few points miss by chance, and that must not outweigh a small hole.
        losses = self.reference.misses(sound.moved(poses)).sum(axis=-1) / len(sample.places)
        gains -= np.maximum(losses - 0.01, 0)
        return poses[gains.argmax()] if gains.max() > 0.1 * share else None


def _compare(surface: Surface, other: Surface, pose: Floats) -> tuple[float, Points]:
    """The share of a surface that lies on the other, and its strays. A lone miss is noise."""
    points = surface.points.take(slice(_CHECKED_POINTS))
    is_missed = other.misses(points.moved(pose))
    missed = points.take(np.flatnonzero(is_missed))
    gap = surface.gap * np.sqrt(len(surface.points.places) / len(points.places))
    tree = import_module("scipy.spatial").KDTree(missed.places, balanced_tree=False)
    distances = tree.query(missed.places, k=[3], distance_upper_bound=2 * gap)[0]
    return 1 - float(is_missed.mean()), missed.take(np.flatnonzero(np.isfinite(distances)))


def _starts() -> Floats:
    """Turns between principal frames: those that keep one axis, and some in all directions."""
    rotation = import_module("scipy.spatial.transform").Rotation
    angles = np.arange(_SPINS)[:, None] * 2 * np.pi / _SPINS
    turns = []
    for axis in np.eye(3):
        spins = rotation.from_rotvec(angles * axis).as_matrix()
        turns += [spins, spins * (2 * np.roll(axis, 1) - 1)]
    # Alexa's super-Fibonacci spiral spreads quaternions evenly.
    steps = np.arange(_TURNS) + 0.5
    one = np.sqrt(steps / _TURNS) * np.exp(2j * np.pi * steps / np.sqrt(2))
    other = np.sqrt(1 - steps / _TURNS) * np.exp(2j * np.pi * steps / 1.533751168755204)
    spiral = rotation.from_quat(np.column_stack([one.real, one.imag, other.real, other.imag]))
    return np.vstack([*turns, spiral.as_matrix()])


def _carrying(strays: Points, targets: Points, reference: Surface) -> Floats:
    """Turns about the reference's centre, each of which carries a stray to a target like it.

    That leaves a spin about the line to the centre. The normal settles it in one turn, and in two
    more the axis that a round part would have, either way up.
    """
    strays, targets = strays.take(slice(120)), targets.take(slice(5000))
    tree = import_module("scipy.spatial").KDTree(_invariants(targets, reference))
    targets = targets.take(tree.query(_invariants(strays, reference))[1])
    least, middle, most = reference.variances
    axis = reference.axes[:, 0 if middle**2 > least * most else 2]
    pairs = [(strays.normals, targets.normals), (axis, axis), (axis, -axis)]
    return np.vstack(
        [_frames(targets.places, to) @ _frames(strays.places, fro).mT for fro, to in pairs]
    )


def _invariants(points: Points, surface: Surface) -> Floats:
    """Lengths that no symmetry of the surface changes."""
    radii = np.linalg.norm(points.places, axis=1) + 1e-9 * surface.spacing
    shares = surface.variances / surface.radius**2
    weighted = np.sqrt((points.places @ surface.axes) ** 2 @ abs(shares))
    facing = dot(points.places, points.normals) / radii
    return np.column_stack([radii, weighted, 5 * surface.gap * facing])


def _frames(first: Floats, second: Floats) -> Floats:
    """Rotations whose first column lies along `first`, and whose second leans towards `second`."""
    frames, triangular = np.linalg.qr(np.stack(np.broadcast_arrays(first, second), axis=-1))
    frames *= np.where(np.diagonal(triangular, axis1=-2, axis2=-1) < 0, -1, 1)[:, None]
    return np.dstack([frames, np.cross(frames[..., 0], frames[..., 1])])
