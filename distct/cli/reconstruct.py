from typing import Annotated

import typer

from distct.cli import options


def reconstruct(
    source: options.Input,
    output: Annotated[str, typer.Argument(metavar="OUTPUT.zarr", help="The volume to write.")],
    method: Annotated[str, typer.Option(metavar="NAME", help="See `distct methods`.")] = "auto",
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A parameter of the method. Repeatable."),
    ] = None,
    views: options.Views = None,
    view_count: options.ViewCount = None,
    rows: options.Rows = None,
    bin_: options.Bin = 1,
    size: Annotated[
        int | None, typer.Option(metavar="N", help="Pixels along a slice's side.")
    ] = None,
    pixel_size: Annotated[float | None, typer.Option(metavar="MM", help="A pixel's width.")] = None,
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
    from functools import partial

    from distct import checks, methods
    from distct.cli.cluster import Cluster
    from distct.cli.scans import opening_from, report_repairs
    from distct.jobs.opening import chosen_grid
    from distct.jobs.reconstruct import VolumeJob
    from distct.paths import locate
    from distct.store import access
    from distct.store.scan import default_grid

    chosen, target = (
        methods.get(method, **options.parse_settings("--set", settings)),
        locate(output),
    )
    cluster = Cluster(scheduler, threads, memory_limit, performance_report)
    opening = opening_from(source, views, rows, bin_, center, preprocess, view_count, pitch)
    opening.recall(None if overwrite else access.header_of(target))
    if pixel_size is not None:
        checks.positive("--pixel-size", pixel_size)
    scan = opening.draft()
    grid = chosen_grid(scan, default_grid(scan), size, pixel_size)
    job_for = partial(VolumeJob, method=chosen, grid=grid, output=target, overwrite=overwrite)
    draft = job_for(scan)
    if dry_run or scheduler is None:
        plan, layout = draft.plan(cluster.workers())
        if dry_run:
            print(plan.describe(layout.nbytes))
            return

    with cluster.writing(target, draft.remote_inputs) as (runner, progress):
        draft.plan(runner.workers())
        with opening.on(runner, access.scratch_beside(target), progress) as scan:
            volume = job_for(scan).run(runner, progress)
    report_repairs(volume, progress)
    progress.say(f"Wrote {output}: {' x '.join(map(str, volume['mu'].shape))} voxels")
