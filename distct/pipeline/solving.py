"""What a worker does for one slab: read its rows, reconstruct them, and write its shard."""

import contextlib
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.errors import InputError
from distct.geometry import Block
from distct.io.store.scan import MASK
from distct.io.store.shards import Shards, SlabArrays, checksum
from distct.io.store.volume import coarser_levels
from distct.kernels import GROUP_LANES
from distct.methods.base import Method
from distct.methods.problem import Problem, Solution
from distct.operators import packed, spill
from distct.operators.bands import overlap
from distct.operators.cache import Cache
from distct.operators.cone_matrix import fill_rows
from distct.operators.factory import make_operator
from distct.operators.packed import Packed, unpack_slices
from distct.operators.partition import Partition
from distct.operators.setup import Setup
from distct.operators.thread_pool import ThreadPool
from distct.pipeline.snapshots import snapshot_of
from distct.runtime.events import Snapshot
from distct.runtime.rows import Rows
from distct.runtime.worker_group import spill_from


@dataclass(frozen=True)
class SlabWork:
    """What the slabs of one volume have in common.

    Attributes:
        setup: Its grid is the one to compute on.
        method: The method, with nothing left undecided.
        size: How many pixels a side to keep, from the middle of that grid.
        height: How many slices a slab has.
        shards: The store, or None to send the slabs back.
        heeds_mask: False for a volume whose earlier slabs were made from the filled readings.
    """

    setup: Setup
    method: Method
    size: int
    height: int
    shards: Shards | None
    heeds_mask: bool = True

    def run(
        self, index: int, kept: range, block: Block, rows: Rows, pool: ThreadPool, cache: Cache
    ) -> SlabArrays | Snapshot | None:
        """Compute `block` from `rows`, and keep the slices `kept` as slab number `index`."""
        if self._is_written(index):
            return None
        loaded = rows.load()
        input_checksum = checksum(loaded) if self.shards else 0
        if not self.heeds_mask:
            loaded.pop(MASK, None)
        solution = self.method.solve(problem_from(loaded, self.setup, block, cache, pool))
        parts = self.parts_of(solution, block.slices, kept, loaded, block.rows)
        del solution
        return self.keep(index, parts, input_checksum)

    def stream(
        self,
        index: int,
        block: Block,
        chunks: list[Rows],
        pool: ThreadPool,
        spills: bool,
        cache: Cache,
    ) -> SlabArrays | Snapshot | None:
        """The same for an analytic method on a cone, whose rows may be too many for memory."""
        if self._is_written(index):
            return None
        with spill_from(1, used_whole=False).active() if spills else contextlib.nullcontext():
            sinogram = blank_band(self.setup, block)
        records = load_band(chunks, sinogram)
        operator = make_operator(self.setup, block, cache, Partition(True, pool))
        solution = self.method.solve(Problem(operator, sinogram))
        del sinogram
        parts = self.parts_of(solution, block.slices, block.slices, records, block.rows)
        del solution
        return self.keep(
            index, parts, checksum_of(records, block, checked_readings(self.setup, block.slices))
        )

    def _is_written(self, index: int) -> bool:
        """A worker may have died after writing a slab, and before it could report."""
        return self.shards is not None and self.shards.record(index) is not None

    def parts_of(
        self, solution: Solution, solved: range, kept: range, by_row: SlabArrays, rows: range
    ) -> SlabArrays:
        """A slab's part of each variable: its slices `kept`, out of those that were `solved`."""
        middle, first = middle_of(self.setup.grid.size, self.size), kept.start - solved.start
        lanes = np.arange(len(kept)) % len(solution.stops)
        mu = unpack_slices(solution.image[..., middle, middle, :], range(first, first + len(kept)))
        spill.release(solution.image)
        parts: dict[str, NDArray[Any]] = {"mu": mu, "stop_reason": solution.stops[lanes]}
        if len(solution.residuals):
            parts["residual"] = solution.residuals.T[lanes]
            parts["iterations_run"] = solution.iterations[lanes]
        if "repairs" in by_row:
            parts["repairs"] = by_row["repairs"].take(np.array(kept) - rows.start, 0, mode="clip")
        return parts

    def keep(self, index: int, parts: SlabArrays, input_checksum: int) -> SlabArrays | Snapshot:
        """Write a slab to the store, or with no store give it back."""
        if self.shards is None:
            return parts
        levels = coarser_levels(parts["mu"], self.height)
        self.shards.write(index, {**parts, **levels}, input_checksum)
        middle = len(parts["mu"]) // 2
        return snapshot_of(
            parts["mu"][middle], parts["residual"][middle] if "residual" in parts else ()
        )


def blank_band(setup: Setup, block: Block) -> Packed:
    views, groups = len(setup.views_of(block)), packed.groups_for(len(block.rows))
    return packed.zeros(views, groups, setup.geometry.columns, GROUP_LANES)


def load_band(chunks: list[Rows], sinogram: Packed | None) -> dict[str, NDArray[Any]]:
    """Fill a cone's packed sinogram, if one is given, with the rows of those chunks.

    This gives a `checksum` for each (row, view), and the rows of the scan's other variables.
    """
    records, first = defaultdict(list), 0
    for chunk in chunks:
        loaded = chunk.load()
        require_finite(values := loaded.pop("sinogram"))
        if sinogram is not None:
            fill_rows(sinogram, first, values)
            spill.release(sinogram)
        first += values.shape[1]
        bits = np.ascontiguousarray(values, np.float32).view(np.uint32)
        loaded["checksum"] = (bits @ _factors(range(bits.shape[-1]))).T
        for name, by_row in loaded.items():
            records[name].append(by_row)
    return {name: np.concatenate(found) for name, found in records.items()}


def checked_readings(setup: Setup, slices: range) -> Block:
    """The readings by which a cone's slab knows its input again."""
    is_level = setup.geometry.slices_follow_rows(setup.grid)
    return Block(slices, slices) if is_level else setup.block(slices, closed=False)


def checksum_of(records: SlabArrays, held: Block, wanted: Block) -> int:
    """Of the readings that the blocks share. Those of a problem's parts add up, modulo 2^32."""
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


def checksum_of_chunks(chunks: list[Rows], block: Block) -> int:
    """`checksum_of` the block whose readings these are."""
    return checksum_of(load_band(chunks, None), block, block)


def checksum_of_rows(rows: Rows) -> int:
    return checksum(rows.load())


def problem_from(
    rows: dict[str, Any], setup: Setup, block: Block, cache: Cache, pool: ThreadPool | None = None
) -> Problem:
    """This takes `sinogram` and `prior` out of `rows`, so that they are freed once packed."""
    require_finite(rows["sinogram"])
    problem = Problem.of(setup, rows.pop("sinogram"), cache, block, pool)
    if MASK in rows and rows[MASK].any():
        problem = problem.without_pixels(rows[MASK])
    if "prior" not in rows:
        return problem
    return replace(problem, prior=problem.operator.pack_volume(np.nan_to_num(rows.pop("prior"))))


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
