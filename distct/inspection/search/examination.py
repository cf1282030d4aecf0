"""The passes over a volume that find its parts, their surface, and the voxels of their flaws."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distct.checks import counted
from distct.diagnostics import Diagnostic
from distct.errors import InputError
from distct.geometry import Floats
from distct.inspection.indices import Indices, renumbered
from distct.inspection.search.blocks import Blocks
from distct.inspection.search.filters import Mask, dilated
from distct.inspection.search.greys import GreyScale
from distct.inspection.search.marking import Enclosed, Marked, Marker
from distct.inspection.search.marks import Marks, thresholds_of
from distct.inspection.search.points import Crossings, SurfacePoints, normals_of
from distct.inspection.search.regions import BlockRegions, Regions
from distct.inspection.search.runs import VoxelRuns
from distct.inspection.search.segmenting import SegmentedBlock, Segmenter
from distct.inspection.search.tiles import CELL, ROWS, cells_holding, cells_of, own_cells
from distct.inspection.voxels import Voxels
from distct.runtime.runner import Runner

TOO_NOISY = "It is too noisy to search: use the method auto, --bin, or a higher contrast."
_MOST_RUNS, _MOST_REGIONS, _MOST_POINTS = 2**23, 2**20, 500_000
# The bytes of each pass: for a voxel of its block, and for one of the tile in hand.
_SEGMENTING_BYTES, _MARKING_BYTES = (11, 24), (5, 64)
_BYTES_PER_POINT = 600
_BYTES_IF_CLEANED = 24  # more for each voxel, if it is smoothed, or a fixture is taken out
LEAST_PART = 0.02  # A body under this share of the largest is debris.
_LEAST_DEBRIS = 500  # voxels
_FAINTEST = 0.05  # No voxel that differs by less is marked.


@dataclass(frozen=True)
class Examination:
    """What a volume holds.

    Attributes:
        parts: Their material, without debris.
        debris: How many other bodies there are that are no mere specks.
        hollows: The air that they enclose, other than bores.
        shades: The voxels above each of `SHADES`, if those were wanted.
        marks: The flaws' voxels, in the order of `thresholds_of`.
    """

    blocks: Blocks
    greys: GreyScale
    parts: Regions
    debris: int
    hollows: Regions
    surface: SurfacePoints
    shades: Sequence[VoxelRuns]
    marks: Sequence[Marks]
    diagnostics: Sequence[Diagnostic]

    @property
    def voxels(self) -> Voxels:
        return self.blocks.voxels

    @functools.cached_property
    def part_voxels(self) -> Floats:
        """Each part's volume in voxels, with the hollows in it."""
        around = self.parts.holding(self.hollows.first_keys - 1)
        enclosed = np.bincount(around + 1, self.hollows.voxels, len(self.parts) + 1)[1:]
        return self.parts.voxels + enclosed

    def is_cut(self, part: int) -> bool:
        """Whether that part runs out of the volume."""
        low, high = self._bounds
        return bool((low[:, part] == 0).any() or (high[:, part] == self.voxels.shape).any())

    @functools.cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        return self.parts.bounds()

    def omissions(self, part: int) -> list[str]:
        """What of that part was not examined, in sentences."""
        fixture = "A lighter material was taken for a fixture, and was not examined."
        cut = "The part runs out of the volume, and the rest of it was not examined."
        debris = f"The volume also holds {counted(self.debris, 'small loose piece')}, not judged."
        applies = {fixture: self.greys.fixture, cut: self.is_cut(part), debris: self.debris}
        return [sentence for sentence, is_so in applies.items() if is_so]


class Examiner:
    """With no `contrast`, flaws are marked from the noise, and `caution` scales their floors."""

    def __init__(
        self,
        voxels: Voxels,
        greys: GreyScale,
        runner: Runner,
        contrast: float | None = None,
        caution: float = 1.0,
    ) -> None:
        self.voxels, self.greys, self.contrast, self.caution = voxels, greys, contrast, caution
        self.blocks, self._doubtful_bores = Blocks(voxels, runner, greys.air), list[float]()

    def examine(self, *, keeps_shades: bool = False) -> Examination:
        voxels, shape = self.voxels, self.voxels.shape
        stride, segmented = self._segmented(keeps_shades=keeps_shades)
        bodies = Regions.joined([one for block in segmented for one in block.bodies])
        parts = bodies.only(bodies.voxels >= LEAST_PART * bodies.voxels.max(initial=0))
        hollows = _joined([block.hollows for block in segmented])
        suspects = _joined([block.suspects for block in segmented])
        self._require_few(sum(map(len, suspects)), _MOST_REGIONS)
        self._part_width = _width(parts.voxels.sum() + hollows[-1].voxels.sum(), voxels)
        are_bores = [self._bores(one) for one in hollows]
        if self.contrast is None:
            bores = [one.only(is_bore) for one, is_bore in zip(hollows, are_bores, strict=True)]
            marks = self._by_noise(suspects, bores, np.concatenate([b.doubtful for b in segmented]))
        else:
            marks = self._by_contrast(suspects, self.contrast)
        inside = hollows[-1].only(~are_bores[-1])
        crossings = Crossings.joined([block.crossings for block in segmented])
        surface = SurfacePoints(
            voxels.places(crossings.indices),
            normals_of(crossings, voxels.steps),
            crossings.profiles,
            parts.holding(crossings.keys[:, 0]),
            inside.holding(crossings.keys[:, 1]),
            stride * voxels.size,
        )
        shades = [
            VoxelRuns.joined(own, shape) for own in zip(*(b.shades for b in segmented), strict=True)
        ]
        shades = [shades[0], bodies.runs, shades[1]] if shades else []
        surface, said = surface[surface.parts >= 0], self._diagnostics()
        debris = int(np.count_nonzero(bodies.voxels >= _LEAST_DEBRIS)) - len(parts)
        found = parts, max(debris, 0), inside, surface, shades, marks, said
        return Examination(self.blocks, self.greys, *found)

    def _segmented(self, *, keeps_shades: bool) -> tuple[int, list[SegmentedBlock]]:
        count, greys = np.prod(self.voxels.shape), self.greys
        stride = int(np.ceil(np.sqrt(max(greys.area, 1) / min(_MOST_POINTS, count / 4))))
        work = Segmenter(
            greys, self.contrast, self.caution, stride, self.voxels.spacing, keeps_shades
        )
        voxel_bytes = self._bytes(*_SEGMENTING_BYTES, work.margin)
        voxel_bytes += int(_BYTES_PER_POINT * greys.area / stride**2 / count)
        voxel_bytes += _BYTES_IF_CLEANED * bool(self.contrast and greys.fixture)
        check = self._counter(lambda block: block.specks)
        return stride, self.blocks.results(
            "segmented", lambda _: work, work.margin, voxel_bytes, check
        )

    def _by_contrast(self, suspects: list[Regions], contrast: float) -> list[Marks]:
        none = VoxelRuns.joined([], self.voxels.shape)
        marks = []
        for threshold, regions in zip(thresholds_of(self.greys, contrast), suspects, strict=True):
            own = regions.only(~self._bores(regions)) if threshold.kind == "void" else regions
            marks.append(Marks(threshold, own, none, none.starts))
        return marks

    def _by_noise(
        self, cores: list[Regions], bores: list[Regions], doubtful: Indices
    ) -> list[Marks]:
        enclosed = []
        for own, bore in zip(cores, bores, strict=True):
            # A wide bore goes by its core, since its hollow takes in any void under a thin skin.
            is_bore, around = self._bores(own), bore.holding(own.first_keys)
            narrow = bore.only(~np.isin(np.arange(len(bore)), around[is_bore]))
            is_cavity = ~is_bore & (narrow.holding(own.first_keys) < 0)
            enclosed.append(Enclosed(own.only(is_cavity).runs, narrow.runs))

        is_wanted, margin = np.zeros(cells_of(self.voxels.shape), bool), Marker.margin(self.greys)
        for cells in (doubtful, *(cells_holding(one.cavities) for one in enclosed)):
            is_wanted.flat[cells] = True
        is_wanted = dilated(is_wanted)

        is_needed = is_wanted.any(axis=(1, 2)).repeat(CELL)

        def work_for(own: range) -> Marker:
            near = [one.near(range(own.start - margin, own.stop + margin)) for one in enclosed]
            return Marker(self.greys, near, self.caution, is_wanted[own_cells(own)])

        voxel_bytes = self._bytes(*_MARKING_BYTES, margin)
        check = self._counter(lambda found: sum(len(m.bodies) for tiles in found for m in tiles))
        blocks = self.blocks.results("searched", work_for, margin, voxel_bytes, check, is_needed)
        marks = []
        for k, threshold in enumerate(thresholds_of(self.greys, _FAINTEST)):
            tiles = [one for block in blocks for one in block[k]]
            sets = ([tile[j] for tile in tiles] for j in range(len(Marked._fields)))
            bodies, spans, skin, mouths = (VoxelRuns.joined(own, self.voxels.shape) for own in sets)
            labels: Indices = spans.components(at_corners=False)[spans.holding(bodies.starts)]
            marks.append(
                Marks(threshold, Regions(bodies, renumbered(labels)), skin, mouths.starts, True)
            )
        self._require_few(sum(len(one.regions) for one in marks), _MOST_REGIONS)
        return marks

    def _bytes(self, of_block: int, of_tile: int, margin: int) -> int:
        of_tile += _BYTES_IF_CLEANED * bool(self.greys.margin)
        return of_block + int(of_tile * min((ROWS + 2 * margin) / self.voxels.shape[1], 1))

    def _bores(self, regions: Regions) -> Mask:
        is_bore, doubtful = regions.bores(self._part_width, self.voxels.spacing)
        self._doubtful_bores += doubtful.tolist()
        return is_bore

    def _diagnostics(self) -> list[Diagnostic]:
        if not self._doubtful_bores:
            return []
        message = (
            f"Holes of up to {max(self._doubtful_bores):.3g} {self.voxels.unit} across leave the "
            "volume's top or bottom, and were taken for bores. Too little shows to tell them from "
            "voids."
        )
        return [Diagnostic("bores", "incomplete", message)]

    def _counter(self, count_of: Callable[..., int]) -> Callable[[object], None]:
        """A check of the blocks' results, which ends the work once their runs are too many."""
        counts = []

        def check(result: object) -> None:
            counts.append(count_of(result))
            self._require_few(sum(counts), _MOST_RUNS)

        return check

    def _require_few(self, specks: int, most: int) -> None:
        """`most` holds for up to 1024³ voxels, and grows with a larger volume."""
        if specks > most * max(np.prod(self.voxels.shape) / 2**30, 1):
            raise InputError(f"The volume has over a million specks. {TOO_NOISY}")


def _joined(blocks: Sequence[Sequence[list[BlockRegions]]]) -> list[Regions]:
    """Each block has its pieces of several sets of regions. These are the whole sets."""
    sets = zip(*blocks, strict=True)
    return [Regions.joined([one for pieces in own for one in pieces]) for own in sets]


def _width(part_voxels: float, voxels: Voxels) -> float:
    """That of a rod as high as the volume, with so many voxels."""
    return float(np.sqrt(4 / np.pi * part_voxels * voxels.spacing[1:].prod() / voxels.shape[0]))
