"""The way of every scan, whether it comes from the command line, from Python or from a study."""

from collections.abc import Callable

import xarray as xr

from distct.pipeline.job import Job
from distct.pipeline.staging import staged
from distct.runtime.runner import Runner
from distct.runtime.stages import as_stage, require_all


def run(job: Job, runner: Runner, await_admission: Callable[[], None] = lambda: None) -> xr.Dataset:
    """Carry the job out, and give the volume or the scan that it makes.

    Where jobs share the workers, `await_admission` holds this one back before it tunes and before
    it solves, since each may need more memory than the step before.
    """
    output = job.output
    with output.claimed(job.remote_inputs, runner):
        # Recall. The job has taken over the findings of any earlier run. Which slabs did it leave?
        job.plan(runner.workers())
        left = job.slabs_left(runner)
        has_work = left is None or len(left) > 0

        # Stage. Files that hold whole views are copied once into a form that gives rows cheaply.
        with staged(job.source, output.path, runner, wanted=has_work):
            # Calibrate. Find the axis and the like, and then what the method needs decided.
            job.calibrate(runner)
            await_admission()
            job.tune(runner)
            await_admission()

            # Plan. Cut the work into slabs, or one problem into subdomains, that fit the workers.
            layout = job.plan(runner.workers())
            shards = output.begin(layout)
            left = list(range(layout.slabs)) if left is None else left

            # Preview. A long run first shows what its settings give.
            if shards is not None and left:
                job.preview(shards, runner)

            # Solve and write. A worker reads its own rows, and writes its own shards of a store.
            outcomes, failures = job.solve(left, shards, runner), {}
            steps = {index: len(job.slices_of(index)) for index in left}
            done, seconds = layout.slabs - len(left), job.seconds_for(left)
            for outcome in as_stage(runner, job.title, outcomes, steps, output.path, done, seconds):
                if outcome.error is None:
                    output.keep(outcome.index, outcome.value)
                else:
                    failures[outcome.index] = outcome.error
            require_all(failures, layout.attrs["slab_height"], len(job.slices))
        return output.result()
