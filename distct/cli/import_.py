from typing import Annotated

import typer

from distct.cli import options


def import_(
    source: options.Input,
    output: Annotated[str, typer.Argument(metavar="SCAN.zarr", help="The scan store to write.")],
    views: options.Views = None,
    view_count: options.ViewCount = None,
    rows: options.Rows = None,
    bin_: options.Bin = 1,
    pitch: options.Pitch = None,
    center: options.Center = None,
    preprocess: options.Preprocess = None,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    memory_limit: options.MemoryLimit = None,
    performance_report: options.PerformanceReport = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Preprocess a scan once, into a store from which slabs read quickly."""
    from distct.cli.cluster import cluster_from, running_on_cluster
    from distct.cli.scans import read_options, report_written
    from distct.pipeline.importing import ImportJob
    from distct.pipeline.run import run

    scan = read_options(views, rows, bin_, center, preprocess, view_count, pitch).open(source)
    cluster = cluster_from(scheduler, threads, memory_limit, performance_report)
    job = ImportJob(scan, output, overwrite=overwrite)
    with running_on_cluster(cluster, job.plan) as runner:
        stored = run(job, runner)
    report_written(stored, output)
