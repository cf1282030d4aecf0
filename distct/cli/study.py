import sys
from typing import Annotated

import typer

from distct.cli import options
from distct.errors import SlabsFailedError


def study(
    path: Annotated[str, typer.Argument(metavar="STUDY.toml")],
    output: Annotated[str, typer.Argument(metavar="OUTPUT.zarr", help="To make, or to add to.")],
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    memory_limit: options.MemoryLimit = None,
    performance_report: options.PerformanceReport = None,
    dry_run: options.DryRun = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Run every configuration of a study file that the output does not hold yet."""
    from distct.checks import counted
    from distct.cli.cluster import Cluster
    from distct.jobs.study import StudyJob

    job = StudyJob(path, output, overwrite=overwrite)
    cluster = Cluster(scheduler, threads, memory_limit, performance_report)
    total = counted(len(job.configurations), "configuration")
    if dry_run:
        print(total, job.describe(cluster.workers()), sep="\n")
        return
    job.plan(cluster.workers() if scheduler is None else [])
    print(total, file=sys.stderr)
    with cluster.writing(job.output, job.inputs) as (runner, progress):
        job.run(runner, progress)
    if job.failures:
        raise SlabsFailedError(job.failure_message())
    progress.say(f"Wrote {output}. See it with: distct report {output}")
