"""A plan: the boxes that a volume is cut into, and the memory and the time that they take."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from distct.arithmetic import ceil_div
from distct.caching import cached_property
from distct.checks import counted, format_bytes, format_duration
from distct.geometry import Block, Floats
from distct.kernels.constants import GROUP_LANES
from distct.methods import Method
from distct.methods.base import FOOTPRINT_OF_WEIGHTS
from distct.methods.inserts import SINOGRAMS_FOR_INSERTS
from distct.operators.bands import bands_of, overlap
from distct.operators.base import Cost
from distct.operators.cache import CacheSpecs
from distct.operators.factory import operator_class
from distct.operators.packed import groups_for
from distct.operators.partition import gathering_messages
from distct.operators.setup import Setup
from distct.runtime.decomposition import domain_of, reached_by_group
from distct.runtime.memory import PROCESS_BYTES, room_for_work
from distct.runtime.runner import Worker

# Measured on one core of a Zen 4: building a matrix, and reading, packing and writing a slab.
_BUILD_SECONDS_PER_BYTE, SECONDS_PER_BYTE_MOVED = 2.6e-9, 1.2e-8
# Measured on a Zen 5: a solver's own passes over its arrays, and paging them out and in again.
_SECONDS_PER_BYTE_HELD, _SECONDS_PER_BYTE_SPILLED = 1e-10, 4e-10
# A pass over the active voxels costs so much more than their share, as their pillars are short.
_SLOWER_WHEN_ACTIVE = 1.2
# To start the workers and to calibrate; and to choose alpha, for each view of a slice's pixel.
_SECONDS_TO_PREPARE, _SECONDS_TO_CHOOSE = 6, 2e-7
_SERIAL_SHARE = 0.02  # of an iteration, which a worker's threads don't share
_SECONDS_PER_MESSAGE = 0.004  # measured between two workers, over loopback
_MOST_MOVERS = 4  # More of one worker's threads would wait for the GIL as they read or write.
_GIGABITS = 10  # The network's speed is assumed.
_SOLUTION_COPIES = 3.2  # as slices, as compressed chunks and as a shard; and its coarser levels
_MOVED_COPIES = 3  # Readings that are loaded whole exist so often on the way.
_SENT_COPIES = 2  # of a rank's own readings: as it sends them, and as a share of them arrives
_PLANES_KEPT = 4  # A waiting rank's halos and masks take about so many slices.
_FILTERED_COPIES = 7  # of a group, while a thread filters it. They count where groups are few.


class Workload(NamedTuple):
    """What a coarse look shows of a cone's work.

    Attributes:
        heights, shares: At some z in rising order, the share of a slice's voxels that are active.
        slowness: How many times as long the machine takes as the one that the costs are from.
    """

    heights: Floats
    shares: Floats
    slowness: float

    def active_by_group(self, setup: Setup, slices: range) -> Floats:
        whole = range(slices.start, slices.start + GROUP_LANES * groups_for(len(slices)))
        heights = setup.geometry.slice_heights(setup.grid, whole)
        by_slice = np.interp(heights, self.heights, self.shares)
        return np.asarray(by_slice.reshape(-1, GROUP_LANES).mean(axis=1))


@dataclass(frozen=True)
class Plan:
    """How `workers` make the `slices` of a volume, which is written in slabs of `height`.

    The work is cut into boxes. Either each slab has an independent box, which is a task, or the
    boxes are the `subdomains` of one problem, and each is a rank of a worker group.

    Attributes:
        reading_bytes: What loading some rows takes, beside the rows themselves.
        held_bytes: What a task holds throughout, beside its box.
        is_masked: Some rays have weight 0.
        streams: A box's rows are packed a chunk at a time, and all threads may share the box.
        spills: A task keeps those rows on disk, and they come back a few views at a time.
        workload: Without one, all voxels are taken to be active.
        subdomains: Each rank's slices and the readings that it owns, from the bottom up.
        ranks: Those of each worker. If it has several they take turns, with their images on disk.
    """

    setup: Setup
    method: Method
    slices: range
    workers: Sequence[Worker]
    reading_bytes: int = 0
    held_bytes: int = 0
    is_masked: bool = False
    streams: bool = False
    spills: bool = False
    height: int = GROUP_LANES  # Subdomains are whole groups, so each such slab has one writer.
    workload: Workload | None = None
    subdomains: Sequence[Block] = ()
    ranks: Sequence[range] = ()

    @property
    def slabs(self) -> int:
        return ceil_div(len(self.slices), self.height)

    def slices_of(self, slab: int) -> range:
        return self.slices[slab * self.height :][: self.height]

    def box_of(self, slab: int) -> Block:
        """A task's. Where rays cross slabs, an iterative method computes all that they cross."""
        return self.setup.block(self.slices_of(slab), closed=self.method.iterates)

    @cached_property
    def domain(self) -> Block:
        """All that the subdomains compute together."""
        return domain_of(self.setup, self.slices)

    @cached_property
    def cache_specs(self) -> CacheSpecs:
        return self.method.cache_specs(self.setup)

    @cached_property
    def _projected(self) -> list[Block]:
        """Each subdomain with all the readings that it projects to, or the largest task's box."""
        if self.subdomains:
            return bands_of(self.setup.geometry, self.setup.grid, self.subdomains)
        differing = self.slabs if self.setup.geometry.crosses_slices else 1
        ranges = zip(*(astuple(self.box_of(k)) for k in range(differing)), strict=True)
        return [Block(*(max(each, key=len) for each in ranges))]

    @cached_property
    def _costs(self) -> list[Cost]:
        return [operator_class(self.setup)(self.setup, box).cost for box in self._projected]

    def costs_of(self, worker: int) -> list[Cost]:
        """Of each of a worker's ranks, or of one task."""
        return [self._costs[k] for k in self.ranks[worker]] if self.ranks else self._costs

    def _common_bytes(self, box: Block, other: Block) -> int:
        """Of the readings that both have."""
        rows, views = overlap(box.rows, other.rows), overlap(self.setup.views_of(box), other.views)
        return 4 * GROUP_LANES * groups_for(len(rows)) * len(views) * self.setup.geometry.columns

    def _solver_bytes(self, worker: int) -> tuple[list[float], list[float]]:
        """A solver's images in each of `costs_of`, and its sinograms there, with the data."""
        costs, weighs = self.costs_of(worker), self.is_masked and self.method.iterates
        if self.ranks:
            images, sinograms = self.method.cone_footprint
            sinograms += SINOGRAMS_FOR_INSERTS if self.setup.main_mu else 0
            data = [self._common_bytes(self.subdomains[k], self.domain) for k in self.ranks[worker]]
        else:
            images, sinograms = self.method.footprint
            images += weighs * FOOTPRINT_OF_WEIGHTS.images
            sinograms *= not self.streams  # Streamed views are filtered a few at a time.
            data = [0 if self.spills else costs[0].sinogram_bytes]
        sinograms += 1 + weighs * FOOTPRINT_OF_WEIGHTS.sinograms
        return [images * cost.image_bytes for cost in costs], [sinograms * one for one in data]

    def box_bytes(self, worker: int = 0) -> int:
        """The most that a task takes, or all ranks of a worker, to load, to solve or to write."""
        costs, threads = self.costs_of(worker), self.workers[worker].threads
        images, by_rank = self._solver_bytes(worker)
        image, buffer = max(c.image_bytes for c in costs), max(c.buffer_bytes for c in costs)
        band = max(cost.sinogram_bytes for cost in costs)
        # Ranks take turns, and those that wait keep only this in memory.
        all_spill = self.method.spills_sinograms and not self.setup.main_mu
        sinograms = max(by_rank) if all_spill else sum(by_rank)
        sinograms += (len(costs) - 1) * _PLANES_KEPT * 4 * self.setup.grid.size**2
        loading = self.reading_bytes + (sinograms if self.streams else _MOVED_COPIES * band)
        solving, writing = sinograms + max(images), _SOLUTION_COPIES * image
        if not self.ranks:
            return int(max(loading, solving, writing)) + buffer + self.held_bytes
        if len(self.subdomains) > 1:
            solving += band + _SENT_COPIES * self._most_owned(worker) + sum(self.messages(worker))
        solving += buffer * min(threads, 4)
        group = 4 * self.height * self.setup.grid.size**2
        slabs = min(threads * group, image)  # One a thread.
        solving += _FILTERED_COPIES * slabs * (len(costs) > 1)
        return int(max(loading, solving, sinograms + image + _SOLUTION_COPIES * slabs))

    @property
    def most_loaders(self) -> int:
        """How many threads may read at once, in the room that the images will take later."""
        room = min(max(self._solver_bytes(k)[0]) for k in range(len(self.ranks) or 1))
        return 1 + int(room // max(self.reading_bytes, 1))

    def _most_owned(self, worker: int) -> int:
        return max(self._common_bytes(self.subdomains[k], self.domain) for k in self.ranks[worker])

    def spilled_bytes(self, worker: int) -> int:
        """What a worker's ranks keep on its own disk."""
        if len(costs := self.costs_of(worker)) == 1:
            return 0
        return int(np.sum(self._solver_bytes(worker))) + sum(cost.sinogram_bytes for cost in costs)

    @cached_property
    def cache_bytes(self) -> int:
        """The few cache entries of a worker group are small, and are not counted."""
        return 0 if self.ranks else sum(spec.expected_bytes() for spec in self.cache_specs)

    @cached_property
    def at_once(self) -> list[int]:
        """How many times each worker takes on `box_bytes`. It is 0 for one that has no room."""
        most, counts = 1 if self.ranks else self.slabs, []
        for k, worker in enumerate(self.workers):
            room = max(room_for_work(worker.memory) - self.cache_bytes, 0)
            counts.append(min(worker.threads, most, int(room // self.box_bytes(k))))
        return counts

    @property
    def threads_per_box(self) -> int:
        """Threads that find no box of their own help with the others."""
        return min(w.threads // max(n, 1) for w, n in zip(self.workers, self.at_once, strict=True))

    @property
    def peak_bytes(self) -> int:
        """The most that the work takes on any worker."""
        return self.cache_bytes + max(n * self.box_bytes(k) for k, n in enumerate(self.at_once))

    def messages(self, worker: int) -> list[int]:
        """The bytes in each of an iteration's: a worker's bands, and its readings in others'."""
        own, bands, owned = self.ranks[worker], self._projected, self.subdomains
        pairs = [(rank, other) for rank in own for other in range(len(owned)) if other not in own]
        pairs += [pair[::-1] for pair in pairs]
        return [n for a, b in pairs if (n := self._common_bytes(bands[a], owned[b]))]

    @cached_property
    def _pass_shares(self) -> tuple[Floats, Floats]:
        """What each group costs of a full one: in a whole pass, and in one over active voxels."""
        whole = reached_by_group(self.setup, self.domain)
        if self.workload is None:
            return whole, whole
        active = _SLOWER_WHEN_ACTIVE * self.workload.active_by_group(self.setup, self.domain.slices)
        return whole, np.minimum(whole, active)

    @property
    def work_by_group(self) -> Floats:
        """For each group of the domain's slices, as a share of the most."""
        passes = self.method.passes_until(self.setup, self.method.usual_iterations(self.setup) or 1)
        work = np.dot(passes, self._pass_shares)
        return np.asarray(work / work.max())

    def seconds_per_pass(self, worker: int, gigabits: float = _GIGABITS) -> Floats:
        """Of a worker's ranks: whole, and over the active voxels. They wait while they send."""
        (images, sinograms), sent = self._solver_bytes(worker), self.messages(worker)
        lowest, highest = (self.subdomains[self.ranks[worker][k]].slices for k in (0, -1))
        first = self.domain.slices.start
        groups = slice(groups_for(lowest.start - first), groups_for(highest.stop - first))
        seconds = sum(cost.seconds_per_pass for cost in self.costs_of(worker))
        seconds += (sum(images) + sum(sinograms)) * _SECONDS_PER_BYTE_HELD
        both = seconds * np.array(self._pass_shares)[:, groups].mean(axis=1)
        both += self.spilled_bytes(worker) * _SECONDS_PER_BYTE_SPILLED
        both *= _SERIAL_SHARE + (1 - _SERIAL_SHARE) / self.workers[worker].threads
        both *= self._slowness
        messages = len(sent) + gathering_messages(len(self.workers))
        return np.asarray(both + 8e-9 * sum(sent) / gigabits + messages * _SECONDS_PER_MESSAGE)

    @property
    def _slowness(self) -> float:
        return self.workload.slowness if self.workload else 1.0

    @cached_property
    def _slowest_passes(self) -> Floats:
        return np.max([self.seconds_per_pass(k) for k in range(len(self.workers))], axis=0)

    def _seconds_to_move(self, size: int) -> float:
        threads = sum(min(worker.threads, _MOST_MOVERS) for worker in self.workers)
        return self._slowness * size * SECONDS_PER_BYTE_MOVED / threads

    def seconds_until(self, iteration: int) -> float:
        """For the ranks to load their readings, and to reach that recorded iteration."""
        loading = self._seconds_to_move(self._common_bytes(self.domain, self.domain))
        passes = self.method.passes_until(self.setup, iteration)
        return loading + float(np.dot(passes, self._slowest_passes))

    @property
    def seconds_to_write(self) -> float:
        return self._seconds_to_move(4 * len(self.slices) * self.setup.grid.size**2)

    @property
    def seconds(self) -> float:
        if self.ranks:
            usual = self.method.usual_iterations(self.setup)
            return self.seconds_until(usual) + self.seconds_to_write
        passes = self.method.passes(self.setup)
        cost = self._costs[0]
        # Not every method gains from the help of other threads.
        each = passes * cost.seconds_per_pass / (self.threads_per_box if self.streams else 1)
        each += cost.sinogram_bytes * SECONDS_PER_BYTE_MOVED * self.spills / 4
        each += (cost.image_bytes + cost.sinogram_bytes) * SECONDS_PER_BYTE_MOVED
        rounds = math.ceil(self.slabs / sum(self.at_once))
        return self.cache_bytes * _BUILD_SECONDS_PER_BYTE + rounds * each

    def describe(self, output_bytes: int) -> str:
        size, views = f"{self.setup.grid.size}²", counted(self.setup.geometry.views, "view")
        job = f"{counted(len(self.slices), 'slice')} of {size} from {views}, by {self.method.name}"
        cut = self._describe_ranks() if self.ranks else self._describe_tasks()
        choosing = self.method.undecided * self.setup.grid.size**2 * self.setup.geometry.views
        preparing = self._slowness * (_SECONDS_TO_PREPARE + _SECONDS_TO_CHOOSE * choosing)
        memory = PROCESS_BYTES + self.peak_bytes
        return summary(memory, output_bytes, preparing + self.seconds, Job=job, **cut)

    def _describe_tasks(self) -> dict[str, str]:
        weights = f"stored, {format_bytes(self.cache_bytes)}" if self.setup.stored else "on the fly"
        if self.setup.geometry.crosses_slices:
            slices, rows, _ = map(len, astuple(self._projected[0]))
            weights = f"on the fly; a slab reads up to {counted(rows, 'row')} and computes up to "
            weights += counted(slices, "slice") + ", by way of the disk" * self.spills
        elif not self.method.iterates:
            weights = "none needed"
        slabs = f"{self.slabs:,}, with up to {counted(len(self.slices_of(0)), 'slice')} in each"
        return {"Slabs": f"{slabs}; {max(self.at_once)} at once on a worker", "Weights": weights}

    def _describe_ranks(self) -> dict[str, str]:
        workers, threads = range(len(self.workers)), sum(one.threads for one in self.workers)
        lines = {
            "Cut": f"{counted(len(self.subdomains), 'subdomain')}, on "
            f"{counted(len(workers), 'worker')} with {counted(threads, 'thread')} in all; they "
            f"compute {counted(len(self.domain.slices), 'slice')} from "
            f"{counted(len(self.domain.rows), 'row')}"
        }
        if self.workload is not None and self.method.passes_until(self.setup, 1).active:
            share = self.workload.active_by_group(self.setup, self.domain.slices).mean()
            lines["Active"] = f"about {max(round(100 * share), 1)} % of the voxels need fine work"
        if len(workers) > 1:
            sent = format_bytes(max(sum(self.messages(k)) for k in workers))
            lines["Network"] = f"up to {sent} from a worker in each iteration"
        if spilled := max(map(self.spilled_bytes, workers)):
            lines["Spill"] = f"up to {format_bytes(spilled)} on a worker's own disk"
        return lines


def summary(memory: int, disk: int, seconds: float, **first: str) -> str:
    """What a dry run prints."""
    lines = first | {
        "Memory": f"{format_bytes(memory)} a worker, at most",
        "Disk": f"{format_bytes(disk)}, before compression",
        "Time": f"roughly {format_duration(max(round(seconds), 1))}",
    }
    return "\n".join(f"{name + ':':9}{text}" for name, text in lines.items())
