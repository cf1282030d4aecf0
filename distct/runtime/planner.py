"""Choose the plan for a job before any work, or refuse a job that can't fit."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from distct.arithmetic import ceil_div
from distct.checks import format_bytes
from distct.errors import InputError
from distct.kernels.constants import GROUP_LANES
from distct.methods import Method
from distct.operators.factory import operator_class
from distct.operators.matrix import MatrixSpec
from distct.operators.setup import Setup
from distct.runtime.decomposition import LEAST_SHARES, balanced, subdomains_of
from distct.runtime.memory import PROCESS_BYTES, USABLE_SHARE, room_for_work
from distct.runtime.plan import Plan
from distct.runtime.runner import Worker

_SHRINK_THE_JOB = "Use --bin, --size, --pixel-size or --view-count."
_BINS = (2, 3, 4, 6, 8)


def make_plan(
    setup: Setup,
    method: Method,
    slices: range,
    workers: Sequence[Worker],
    *,
    height: int | None = None,
    remedy: str = _SHRINK_THE_JOB,
    **fields: Any,
) -> Plan:
    """The quickest plan with those `fields` that fits every worker. A store fixes the `height`.

    An iterative method that `streams` solves all slices as one problem, in subdomains.
    """
    job = Plan(setup, method, slices, workers, **fields)
    options = _options(job, height)
    if not (fitting := [plan for plan in options if all(plan.at_once)]):
        plan = min(options, key=lambda plan: plan.cache_bytes + plan.box_bytes())
        if remedy == _SHRINK_THE_JOB and (step := _bin_that_fits(job)):
            remedy += f" It would fit with --bin {step}, or {step} times any --bin that it has."
        if height and not plan.ranks and remedy.startswith(_SHRINK_THE_JOB):
            remedy += " Starting afresh with --overwrite allows thinner slabs."
        needs = [(plan.cache_bytes + plan.box_bytes(k), [w]) for k, w in enumerate(plan.workers)]
        require_room(*max(needs, key=lambda n: n[0] - room_for_work(n[1][0].memory)), remedy)
    # A slab that is thinner than a group wastes most of each vector, so it is the last resort.
    roomy = [
        plan
        for plan in fitting
        if not plan.streams
        and plan.height >= GROUP_LANES
        and plan.at_once == [min(worker.threads, plan.slabs) for worker in workers]
    ]
    return min(roomy or fitting, key=lambda plan: plan.seconds)


def _options(job: Plan, height: int | None) -> list[Plan]:
    return [_decomposed(job)] if job.streams and job.method.iterates else list(_slabs(job, height))


def _bin_that_fits(job: Plan) -> int | None:
    for step in _BINS:
        slices = range(job.slices.start // step, ceil_div(job.slices.stop, step))
        smaller = replace(job, setup=job.setup.binned(step), slices=slices)
        if any(all(plan.at_once) for plan in _options(smaller, None)):
            return step
    return None


def _slabs(job: Plan, height: int | None) -> Iterator[Plan]:
    """Every way to run the job as tasks."""
    heights = [height] if height else operator_class(job.setup).slab_heights(len(job.slices))
    may_store = any(isinstance(spec, MatrixSpec) for spec in job.cache_specs)
    for stored in (True, False) if may_store else (True,):
        setup = replace(job.setup, stored=stored)
        for one, spills in itertools.product(heights, (False, True) if job.streams else (False,)):
            yield replace(job, setup=setup, height=one, spills=spills)


def _decomposed(job: Plan) -> Plan:
    """Use every worker that can have a group of slices. One that lacks room gets more ranks."""
    work = job.work_by_group
    workers = job.workers[: len(work)]

    def cut(groups: list[range], counts: list[int]) -> Plan:
        runs = zip(groups, counts, strict=True)
        firsts = [own[len(own) * k // count] for own, count in runs for k in range(count)]
        ranks = [range(*pair) for pair in itertools.pairwise([0, *itertools.accumulate(counts)])]
        subdomains = subdomains_of(job.setup, job.domain, firsts)
        return replace(job, workers=workers, subdomains=subdomains, ranks=ranks)

    balances = [balanced(work.clip(least), [w.threads for w in workers]) for least in LEAST_SHARES]
    counts = [1] * len(workers)
    groups = next((one for one in balances if all(cut(one, counts).at_once)), balances[0])
    while True:
        plan = cut(groups, counts)
        states = zip(counts, groups, plan.at_once, strict=True)
        more = [n if fits else min(n + ceil_div(n, 4), len(own)) for n, own, fits in states]
        if more == counts:
            return plan
        counts = more


def require_room(task_bytes: int, workers: Sequence[Worker], remedy: str) -> None:
    """Refuse a job if some worker has no room for one of its tasks."""
    smallest = min((worker.memory for worker in workers), default=None)
    if smallest is not None and task_bytes > room_for_work(smallest):
        least = (PROCESS_BYTES + task_bytes) / USABLE_SHARE
        raise InputError(
            "The job does not fit: it needs workers with a memory limit of "
            f"{format_bytes(1.01 * least)}, and one has {format_bytes(smallest)}. "
            f"Raise --memory-limit, or shrink the job. {remedy}"
        )
