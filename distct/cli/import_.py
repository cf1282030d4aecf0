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
    from distct.cli.cluster import Cluster
    from distct.cli.scans import opening_from, report_repairs
    from distct.jobs.importing import ImportJob
    from distct.paths import locate
    from distct.store import access

    opening = opening_from(source, views, rows, bin_, center, preprocess, view_count, pitch)
    target = locate(output)
    cluster = Cluster(scheduler, threads, memory_limit, performance_report)
    opening.recall(None if overwrite else access.header_of(target))
    draft = ImportJob(opening.draft(), target, overwrite=overwrite)
    draft.check(cluster.workers() if scheduler is None else [])
    with (
        cluster.writing(target, draft.inputs) as (runner, progress),
        opening.on(runner, access.scratch_beside(target), progress) as scan,
    ):
        stored = ImportJob(scan, target, overwrite=overwrite).run(runner, progress)
    report_repairs(stored, progress)
    progress.say(f"Wrote {output}: {' x '.join(map(str, stored['sinogram'].shape))} readings")
