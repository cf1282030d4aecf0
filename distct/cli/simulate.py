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
    lift_per_turn: Annotated[float, typer.Option(metavar="MM", help="Of a cone: a helix.")] = 0.0,
    tilt_deg: Annotated[float, typer.Option(metavar="DEGREES", help="Of a cone's source.")] = 0.0,
    roll_deg: Annotated[float, typer.Option(metavar="DEGREES", help="Of a cone's panel.")] = 0.0,
    data: Annotated[str, typer.Option(metavar="exact|fine|matrix")] = "exact",
    attenuation: Annotated[float, typer.Option(metavar="MU", help="Of the value 1.")] = 1.0,
    rnl: Annotated[float, typer.Option(help="Gaussian noise, relative to the signal.")] = 0.0,
    sigma: Annotated[float, typer.Option(help="Gaussian noise of this deviation.")] = 0.0,
    photons: Annotated[float | None, typer.Option(help="Counting noise: the open beam.")] = None,
    seed: int = 0,
    hardening: Annotated[float, typer.Option(help="mu's spread over the spectrum: try 0.4.")] = 0.0,
    spot_blur: Annotated[float, typer.Option(metavar="PIXELS", help="Of the shadow.")] = 0.0,
    scintillator_blur: Annotated[
        float, typer.Option(metavar="PIXELS", help="Of the shadow and its noise.")
    ] = 0.0,
    glare: Annotated[float, typer.Option(help="The share of the light that is spread far.")] = 0.0,
    scatter: Annotated[float, typer.Option(help="The strength of the part's scatter.")] = 0.0,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    memory_limit: options.MemoryLimit = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Scan a phantom into a scan store."""
    from distct.cli.cluster import cluster_from, running_on_cluster
    from distct.cli.scans import report_written
    from distct.geometry import Grid
    from distct.pipeline.run import run
    from distct.pipeline.simulation import simulation_job
    from distct.simulate.physics import Physics
    from distct.simulate.scanner import Scanner
    from distct.simulate.scanning import Noise, Rendering

    scanner = Scanner(
        beam=beam,  # type: ignore[arg-type]
        views=views,
        columns=columns,
        center=center,
        source_to_axis=source_to_axis,
        source_to_detector=source_to_detector,
        lift_per_turn=lift_per_turn,
        tilt_deg=tilt_deg,
        roll_deg=roll_deg,
    )
    job = simulation_job(
        phantom,
        output,
        grid=Grid(size, pixel_size),
        slices=slices,
        scanner=scanner,
        pitch=pitch,
        center_row=center_row,
        rendering=Rendering(data=data, attenuation=attenuation),  # type: ignore[arg-type]
        physics=Physics(
            hardening=hardening,
            spot_blur=spot_blur,
            scintillator_blur=scintillator_blur,
            glare=glare,
            scatter=scatter,
        ),
        noise=Noise(rnl=rnl, sigma=sigma, photons=photons, seed=seed),
        overwrite=overwrite,
    )
    with running_on_cluster(cluster_from(scheduler, threads, memory_limit), job.plan) as runner:
        stored = run(job, runner)
    report_written(stored, output)
