from typing import Annotated

import typer

from distct.cli import options


def reconstruct(
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A scan, in any known format.")],
    output: Annotated[str, typer.Argument(metavar="OUTPUT.zarr", help="The volume to write.")],
    method: Annotated[str, typer.Option(metavar="NAME", help="See `distct methods`.")] = "sbir",
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A parameter of the method. Repeatable."),
    ] = None,
    views: Annotated[
        str | None, typer.Option(metavar="A:B:S", help="Use only these views.")
    ] = None,
    rows: Annotated[
        str | None, typer.Option(metavar="A:B", help="Only these detector rows.")
    ] = None,
    size: Annotated[
        int | None, typer.Option(metavar="N", help="Pixels along a slice's side.")
    ] = None,
    pixel_size: Annotated[float | None, typer.Option(metavar="MM", help="A pixel's width.")] = None,
    center: Annotated[
        float | None, typer.Option(metavar="COLUMN", help="The column that the axis projects to.")
    ] = None,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    memory_limit: options.MemoryLimit = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Reconstruct a scan into a Zarr volume."""
    from distct import checks, methods
    from distct.cli.cluster import cluster
    from distct.geometry import Grid
    from distct.jobs.opening import open_scan
    from distct.jobs.reconstruct import VolumeJob
    from distct.store.scan import acquisition_of, normalised

    chosen = methods.get(method, **options.parse_settings(settings))
    scan = open_scan(source, center=center)
    scan = scan.isel(
        view=options.parse_range("--views", views, scan.sizes["view"]),
        row=options.parse_range("--rows", rows, scan.sizes["row"]),
    )
    default = acquisition_of(normalised(scan)).geometry.default_grid()
    pixel = (
        default.pixel_size if pixel_size is None else checks.positive("--pixel-size", pixel_size)
    )
    grid = Grid(max(round(default.width / pixel), 1) if size is None else size, pixel)
    job = VolumeJob(scan, chosen, grid=grid, output=output, overwrite=overwrite)
    with cluster(scheduler, threads, memory_limit) as (runner, progress):
        volume = job.run(runner, progress)
    progress.say(f"Wrote {output}: {' x '.join(map(str, volume['mu'].shape))} voxels")
