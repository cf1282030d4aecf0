from typing import Annotated

import typer

from distct.cli import options


def simulate(
    phantom: Annotated[
        str,
        typer.Argument(
            help="shepp-logan, shepp-logan-original, thorax, abdomen, weld, casting, or an image."
        ),
    ],
    output: Annotated[str, typer.Argument(metavar="SCAN.zarr", help="The scan store to write.")],
    size: Annotated[int, typer.Option(metavar="N", help="Pixels along the phantom's side.")] = 256,
    pixel_size: Annotated[float, typer.Option(metavar="MM")] = 1.0,
    slices: Annotated[
        int | None,
        typer.Option(
            "--slices",
            "--rows",
            metavar="N",
            help="One pixel apart. By default 1, or a cube for a cone.",
        ),
    ] = None,
    beam: Annotated[str, typer.Option(metavar="parallel|fan|cone|source-row")] = "parallel",
    views: Annotated[int, typer.Option(metavar="N", help="Over 180° if parallel, else 360°.")] = 60,
    columns: Annotated[int | None, typer.Option(metavar="N", help="By default, enough.")] = None,
    pitch: Annotated[
        float | None, typer.Option(metavar="MM", help="By default, a ray for each pixel.")
    ] = None,
    center: Annotated[float | None, typer.Option(metavar="COLUMN")] = None,
    center_row: Annotated[float | None, typer.Option(metavar="ROW", help="Of a cone.")] = None,
    source_to_axis: Annotated[float | None, typer.Option(metavar="MM")] = None,
    source_to_detector: Annotated[float | None, typer.Option(metavar="MM")] = None,
    data: Annotated[str, typer.Option(metavar="exact|fine|matrix")] = "exact",
    attenuation: Annotated[float, typer.Option(metavar="MU", help="Of the value 1.")] = 1.0,
    rnl: Annotated[float, typer.Option(help="Gaussian noise, relative to the signal.")] = 0.0,
    sigma: Annotated[float, typer.Option(help="Gaussian noise of this deviation.")] = 0.0,
    photons: Annotated[float | None, typer.Option(help="Counting noise: the open beam.")] = None,
    seed: int = 0,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    memory_limit: options.MemoryLimit = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Scan a phantom into a scan store."""
    from dataclasses import replace

    from distct.cli.cluster import Cluster
    from distct.errors import InputError
    from distct.geometry import ConeBeam, Grid
    from distct.jobs.importing import ImportJob
    from distct.jobs.simulation import chunk_bytes, phantom_from, scan_of, specimen_of
    from distct.operators.tables import Setup
    from distct.paths import locate
    from distct.simulate.layouts import Scanner
    from distct.simulate.scanning import SMALLER, Noise, Rendering

    grid, target = Grid(size, pixel_size), locate(output)
    scanner = Scanner(
        beam=beam,  # type: ignore[arg-type]
        views=views,
        columns=columns,
        center=center,
        source_to_axis=source_to_axis,
        source_to_detector=source_to_detector,
    )
    if pitch is None:
        pitch = grid.pixel_size / replace(scanner, center=None).around(grid).ray_spacing
    rendering = Rendering(data=data, attenuation=attenuation)  # type: ignore[arg-type]
    specimen = specimen_of(
        phantom_from(phantom), grid, slices, rendering, cube=scanner.beam == "cone"
    )
    geometry = replace(scanner, pitch=pitch).around(grid, specimen.slices)
    if center_row is not None:
        if not isinstance(geometry, ConeBeam):
            raise InputError("--center-row is for --beam cone.")
        geometry = replace(geometry, center_row=center_row)
    noise = Noise(rnl=rnl, sigma=sigma, photons=photons, seed=seed)
    task_bytes = chunk_bytes(specimen, geometry)
    scan = scan_of(specimen, Setup(geometry, grid), noise, phantom).drop_vars("truth")
    job = ImportJob(scan, target, overwrite=overwrite, task_bytes=task_bytes, remedy=SMALLER)
    cluster = Cluster(scheduler, threads, memory_limit)
    job.check(cluster.workers() if scheduler is None else [])
    with cluster.writing(target) as (runner, progress):
        job.run(runner, progress)
    progress.say(f"Wrote {output}: {' x '.join(map(str, scan['sinogram'].shape))} readings")
