from typing import Annotated

import typer

from distct.cli import options, say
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
    from distct.cli.cluster import cluster_from, running_on_cluster
    from distct.study.run import StudyJob

    job = StudyJob(path, output, overwrite=overwrite)
    cluster = cluster_from(scheduler, threads, memory_limit, performance_report)
    total = counted(len(job.configurations), "configuration")
    if dry_run:
        print(total, job.describe(cluster.workers()), sep="\n")
        return
    with running_on_cluster(cluster, job.plan) as runner:
        say(total)
        job.run(runner)
    if job.failures:
        raise SlabsFailedError(job.failure_message())
    say(f"Wrote {output}. See it with: distct report {output}")
