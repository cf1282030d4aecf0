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
    rows: options.Rows = None,
    bin_: options.Bin = 1,
    size: Annotated[
        int | None, typer.Option(metavar="N", help="Pixels along a slice's side.")
    ] = None,
    pixel_size: Annotated[float | None, typer.Option(metavar="MM", help="A pixel's width.")] = None,
    center: options.Center = None,
    preprocess: options.Preprocess = None,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    memory_limit: options.MemoryLimit = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Reconstruct a scan into a Zarr volume."""
    from distct import checks, methods
    from distct.cli.cluster import cluster
    from distct.cli.scans import opening_from, report_repairs
    from distct.jobs.reconstruct import VolumeJob
    from distct.store import access
    from distct.store.scan import default_grid

    chosen = methods.get(method, **options.parse_settings("--set", settings))
    opening = opening_from(source, views, rows, bin_, center, preprocess)
    if pixel_size is not None:
        checks.positive("--pixel-size", pixel_size)
    grid = default_grid(opening.draft()).resized(size, pixel_size)
    VolumeJob(opening.draft(), chosen, grid=grid, output=output, overwrite=overwrite)

    scratch = access.scratch_beside(access.locate(output))
    with (
        cluster(scheduler, threads, memory_limit) as (runner, progress),
        opening.on(runner, scratch, progress) as scan,
    ):
        job = VolumeJob(scan, chosen, grid=grid, output=output, overwrite=overwrite)
        volume = job.run(runner, progress)
    report_repairs(volume, progress)
    progress.say(f"Wrote {output}: {' x '.join(map(str, volume['mu'].shape))} voxels")
