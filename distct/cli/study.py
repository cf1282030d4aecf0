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
    from distct.cli.cluster import Cluster
    from distct.jobs.study import StudyJob

    job = StudyJob(path, output, overwrite=overwrite)
    print(f"{len(job.configurations)} configurations", file=sys.stdout if dry_run else sys.stderr)
    if dry_run:
        return
    cluster = Cluster(scheduler, threads, memory_limit, performance_report)
    with cluster.writing(job.output, job.inputs) as (runner, progress):
        job.run(runner, progress)
    if job.failures:
        raise SlabsFailedError(job.failure_message())
    progress.say(f"Wrote {output}. See it with: distct report {output}")
