from contextlib import nullcontext
from typing import Annotated

import typer

from distct.cli import options
from distct.cli.compiling import JOB_MODULES, compiling_ahead
from distct.runtime.preloading import preload


def reconstruct(
    source: options.Input,
    output: Annotated[str, typer.Argument(metavar="OUTPUT.zarr", help="The volume to write.")],
    method: options.MethodName = "auto",
    settings: options.Settings = None,
    views: options.Views = None,
    view_count: options.ViewCount = None,
    rows: options.Rows = None,
    bin_: options.Bin = 1,
    size: options.Size = None,
    pixel_size: options.PixelSize = None,
    slices: options.Slices = None,
    region: options.Region = None,
    pitch: options.Pitch = None,
    center: options.Center = None,
    preprocess: options.Preprocess = None,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    memory_limit: options.MemoryLimit = None,
    performance_report: options.PerformanceReport = None,
    dry_run: options.DryRun = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Reconstruct a scan into a Zarr volume, or go on with one that was begun."""
    preload("distct.cli.cluster")
    from distct.cli.cluster import cluster_from, early_worker, running_on_cluster

    cluster = cluster_from(scheduler, threads, memory_limit, performance_report)
    with nullcontext(cluster) if dry_run else early_worker(cluster, JOB_MODULES) as cluster:
        preload("distct.cli.scans", "distct.pipeline.warm_up")
        from distct.cli.scans import read_options, report_written, volume_options
        from distct.pipeline.run import run

        reading = read_options(views, rows, bin_, center, preprocess, view_count, pitch)
        chosen = volume_options(method, settings, reading, size, pixel_size, slices, region)
        job = chosen.job(reading.open(source), output, overwrite=overwrite)
        if dry_run:
            print(job.describe(cluster.workers()))
            return
        with running_on_cluster(cluster, job.plan) as runner, compiling_ahead(job, cluster, runner):
            volume = run(job, runner)
    report_written(volume, output)
