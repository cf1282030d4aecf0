"""What a worker does for one box: load its readings, solve its problem, and write its slabs."""

import contextlib
import functools
import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.caching import cached_property
from distct.errors import InputError
from distct.geometry import Block, VoxelGrid
from distct.identity import BLOCK, digest
from distct.io.store.checkpoints import CheckpointFiles
from distct.io.store.scan import MASK
from distct.io.store.shards import Shards, SlabArrays, checksum
from distct.io.store.volume import coarser_levels
from distct.kernels.constants import GROUP_LANES
from distct.methods.problem import Problem, Solution, Step
from distct.operators import packed, spill
from distct.operators.bands import overlap
from distct.operators.base import Operator
from distct.operators.cache import Cache
from distct.operators.cone_matrix import fill_rows
from distct.operators.factory import make_operator
from distct.operators.packed import Packed, unpack_slices
from distct.operators.partition import Partition
from distct.operators.thread_pool import ThreadPool
from distct.pipeline.checkpointing import Checkpointer, least_interval
from distct.pipeline.snapshots import snapshot_of
from distct.runtime.events import Iterated, Snapshot
from distct.runtime.plan import Plan
from distct.runtime.rows import Rows, RowSplitter, loaded_in_turn
from distct.runtime.runner import Outcome
from distct.runtime.worker_group import spill_from

Report = Callable[[Any], None]

_SECONDS_BETWEEN_PICTURES = 2.0


@dataclass(frozen=True)
class BoxSolver:
    """Solves any box of a plan, whether as a task or as a rank.

    Attributes:
        plan: Its grid is the one to compute on, and its method has nothing left undecided.
        voxels: Those to keep. Their plane lies in the middle of that grid.
        shards: The store, or None to send the slabs back.
        checkpoint_interval: It is read from the client's configuration, and not the workers'.
    """

    plan: Plan
    voxels: VoxelGrid
    shards: Shards | None
    checkpoint_interval: float = field(default_factory=least_interval)

    def solve(
        self,
        box: Block,
        slabs: Sequence[int],
        chunks: list[Rows],
        partition: Partition,
        cache: Cache,
        report: Report,
    ) -> None:
        """Compute `box` from the readings in `chunks`, and report the `Outcome` of each slab."""
        plan = self.plan
        operator = make_operator(plan.setup, box, cache, partition)
        problem, repairs, checksums = self._load(operator, slabs, chunks)
        if plan.ranks and plan.slices[len(plan.slices) // 2] in box.slices:
            problem = replace(problem, watch=self._watcher(box, report))
        if plan.ranks and self.shards is not None:
            identity = digest(list(checksums.values()), BLOCK.text(plan.domain))
            files = CheckpointFiles(self.shards.files, identity)
            saver = Checkpointer(files, partition, self.checkpoint_interval, report)
            problem = replace(problem, checkpoints=saver)
        # Each slab takes the solution out of here, so it is freed before the last is compressed.
        unwritten = dict.fromkeys(slabs, plan.method.solve(problem))
        del problem, operator
        partition.gather(None)  # The solvers of this process have all let go of their memory.

        def write(slab: int) -> None:
            arrays = self._arrays_of(unwritten.pop(slab), box, plan.slices_of(slab), repairs)
            report(Outcome(slab, self._keep(slab, arrays, checksums[slab])))

        (partition.pool if len(slabs) > 1 else ThreadPool()).map(write, slabs)

    def _load(
        self, operator: Operator, slabs: Sequence[int], chunks: list[Rows]
    ) -> tuple[Problem, NDArray[Any] | None, dict[int, int]]:
        """The problem, the repairs of each of its rows, and the checksum of each slab's input.

        Ranks get the checksums of all slabs and, last, that of the whole domain.
        """
        plan, box = self.plan, operator.block
        if not plan.streams:
            rows = chunks[0].load()
            checksums = dict.fromkeys(slabs, checksum(rows) if self.shards else 0)
            if not plan.is_masked:
                rows.pop(MASK, None)
            return problem_from(rows, operator), rows.get("repairs"), checksums
        views, groups = len(plan.setup.views_of(box)), packed.groups_for(len(box.rows))
        with spill_from(1, used_whole=False).active() if plan.spills else contextlib.nullcontext():
            sinogram = packed.zeros(views, groups, plan.setup.geometry.columns, GROUP_LANES)
        loaders = ThreadPool(min(plan.most_loaders, operator.partition.pool.threads))
        rows, problem = load_band(chunks, sinogram, loaders), Problem(operator, sinogram)
        checked = self._all_checked if plan.ranks else {k: _checked(plan, k) for k in slabs}
        sums = [checksum_of(rows, box, wanted) for wanted in checked.values()]
        by_rank, repairs = zip(*operator.partition.gather((sums, rows.get("repairs"))), strict=True)
        checksums = dict(zip(checked, (np.sum(by_rank, axis=0) % 2**32).tolist(), strict=True))
        if plan.is_masked and plan.method.iterates:  # A rank with no readings has read no mask.
            nothing = np.zeros((len(box.rows), plan.setup.geometry.columns), np.bool_)
            problem = problem.without_pixels(rows.get(MASK, nothing))
        repairs = tuple(one for one in repairs if one is not None)
        return problem, np.concatenate(repairs) if repairs else None, checksums

    @cached_property
    def _all_checked(self) -> dict[int, Block]:
        slabs = (_checked(self.plan, k) for k in range(self.plan.slabs))
        return dict(enumerate([*slabs, self.plan.domain]))

    def _watcher(self, box: Block, report: Report) -> Callable[[int, Step], None]:
        """The rank that has the middle slice tells how the iterations go."""
        place, pictured = box.slices.index(self.plan.slices[len(self.plan.slices) // 2]), -np.inf

        def watch(iteration: int, step: Step) -> None:
            nonlocal pictured
            snapshot: Snapshot | None = None
            if iteration and time.monotonic() - pictured > _SECONDS_BETWEEN_PICTURES:
                pictured = time.monotonic()
                snapshot = snapshot_of(unpack_slices(step.image, range(place, place + 1))[0])
            expects = iteration * bool(np.all(step.finished))
            report(Iterated(iteration, float(step.residual[0]), snapshot, expects))

        return watch

    def _arrays_of(
        self, solution: Solution, box: Block, kept: range, repairs: NDArray[Any] | None
    ) -> SlabArrays:
        """Each variable of the volume, for the slices `kept`."""
        middle = middle_of(self.plan.setup.grid.size, self.voxels.plane.size)
        first, lanes = kept.start - box.slices.start, np.arange(len(kept)) % len(solution.stops)
        image = solution.image[..., middle, middle, :][..., *self.voxels.window, :]
        mu = unpack_slices(image, range(first, first + len(kept)))
        spill.release(solution.image)
        arrays: dict[str, NDArray[Any]] = {"mu": mu, "stop_reason": solution.stops[lanes]}
        if len(solution.residuals):
            arrays["residual"] = solution.residuals.T[lanes]
            arrays["iterations_run"] = solution.iterations[lanes]
        if repairs is not None:
            rows = (self.plan.domain if self.plan.ranks else box).rows
            arrays["repairs"] = repairs.take(np.array(kept) - rows.start, 0, mode="clip")
        return arrays

    def _keep(self, slab: int, arrays: SlabArrays, input_checksum: int) -> SlabArrays | Snapshot:
        """Write a slab to the store, or with no store give it back."""
        if self.shards is None:
            return arrays
        levels = coarser_levels(arrays["mu"], self.plan.height)
        self.shards.write(slab, {**arrays, **levels}, input_checksum)
        middle = len(arrays["mu"]) // 2
        residuals = arrays["residual"][middle] if "residual" in arrays else ()
        return snapshot_of(arrays["mu"][middle], residuals)


def chunks_of(plan: Plan, rows: RowSplitter, box: Block) -> list[Rows]:
    """A box's readings, in the pieces that are loaded at one time."""
    return rows.chunks(box) if plan.streams else [rows[box.rows]]


def load_band(
    chunks: list[Rows], sinogram: Packed | None, pool: ThreadPool
) -> dict[str, NDArray[Any]]:
    """Fill a cone's packed sinogram, if one is given, with the rows of those chunks.

    This gives a `checksum` for each (row, view), and the rows of the scan's other variables.
    """

    def load(some: list[Rows]) -> list[dict[str, NDArray[Any]]]:
        records = []
        for chunk, loaded in zip(some, loaded_in_turn(some), strict=True):
            require_finite(values := loaded.pop("sinogram"))
            if sinogram is not None:
                fill_rows(sinogram, chunk.indices.start - chunks[0].indices.start, values)
                spill.release(sinogram)
            bits = np.ascontiguousarray(values, np.float32).view(np.uint32)
            records.append(loaded | {"checksum": (bits @ _factors(range(bits.shape[-1]))).T})
        return records

    by_thread = pool.map(load, [chunks[run] for run in packed.even_runs(len(chunks), pool.threads)])
    records = list(itertools.chain(*by_thread))
    names = records[0] if records else ()
    return {name: np.concatenate([one[name] for one in records]) for name in names}


def _checked(plan: Plan, slab: int) -> Block:
    """The readings that a slab's input checksum covers."""
    if not plan.streams:
        return plan.box_of(slab)
    setup, slices = plan.setup, plan.slices_of(slab)
    is_level = setup.geometry.slices_follow_rows(setup.grid)
    return Block(slices, slices) if is_level else setup.block(slices, closed=False)


def checksum_of(records: SlabArrays, held: Block, wanted: Block) -> int:
    """Of the readings that the blocks share. Those of a problem's ranks add up, modulo 2^32."""
    if "checksum" not in records:
        return 0
    views = held.views[: records["checksum"].shape[1]]
    rows, views = overlap(held.rows, wanted.rows), overlap(views, wanted.views)
    shared = records["checksum"][rows.start - held.rows.start :, views.start - held.views.start :]
    return int(_factors(rows) @ shared[: len(rows), : len(views)] @ _factors(views))


def _factors(indices: range) -> NDArray[np.uint32]:
    """An odd, scrambled number for each, so that a sum changes if readings change places."""
    scrambled = (np.array(indices, np.uint32) + 1) * np.uint32(0x9E3779B1)
    return np.asarray(scrambled ^ scrambled >> 15 | 1, np.uint32)


def input_checksum(plan: Plan, rows: RowSplitter, slab: int) -> Callable[[], int]:
    """A call that reads a slab's input again, and gives the checksum that its record must hold."""
    box = _checked(plan, slab)
    return functools.partial(_read_checksum, chunks_of(plan, rows, box), box, streams=plan.streams)


def _read_checksum(chunks: list[Rows], box: Block, *, streams: bool) -> int:
    if not streams:
        return checksum(chunks[0].load())
    return checksum_of(load_band(chunks, None, ThreadPool()), box, box)


def problem_from(rows: dict[str, Any], operator: Operator) -> Problem:
    """This takes `sinogram` and `prior` out of `rows`, so that they are freed once packed."""
    require_finite(rows["sinogram"])
    problem = Problem(operator, operator.pack_sinogram(rows.pop("sinogram")))
    if MASK in rows and rows[MASK].any():
        problem = problem.without_pixels(rows[MASK])
    if "prior" not in rows:
        return problem
    return replace(problem, prior=operator.pack_volume(np.nan_to_num(rows.pop("prior"))))


def middle_of(computed_size: int, size: int) -> slice:
    """The pixels to keep along a side of a grid that was widened to hold the object."""
    margin = (computed_size - size) // 2
    return slice(margin, margin + size)


def require_finite(sinogram: NDArray[Any]) -> None:
    if not np.isfinite([sinogram.min(), sinogram.max()]).all():
        raise InputError(
            f"The sinogram holds {np.count_nonzero(~np.isfinite(sinogram)):,} NaN or infinite "
            "values. Replace them, or read the scan from a file with open_scan, which repairs them."
        )
