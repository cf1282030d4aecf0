from typing import Annotated

import typer

from distct.cli import options


def flaws(
    source: options.Volume,
    table: Annotated[
        str | None, typer.Argument(metavar="[FLAWS.csv]", help="Also write the whole list there.")
    ] = None,
    contrast: options.Contrast = None,
    min_diameter: Annotated[
        float | None, typer.Option(metavar="MM", help="Leave out smaller flaws.")
    ] = None,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    memory_limit: options.MemoryLimit = None,
    overwrite: options.OverwriteTable = False,
    reference: options.Reference = None,
    voxel_size: options.VoxelSize = None,
) -> None:
    """List the voids and inclusions in a volume's material, and give its porosity."""
    from distct.cli.cluster import cluster_from, running_on_cluster
    from distct.cli.verdict import say_verdict
    from distct.cli.volumes import Outputs, opened
    from distct.inspection.flaws import FlawSearch
    from distct.inspection.reference import Reference
    from distct.inspection.verdict import diagnostics_of
    from distct.view.flaw_table import flaws_as_csv, flaws_as_text

    volume = opened(source, voxel_size)
    search = FlawSearch(volume, contrast, min_diameter, Reference.of(reference))
    outputs = Outputs(volume, source, table, overwrite=overwrite)
    with running_on_cluster(cluster_from(scheduler, threads, memory_limit)) as runner:
        found = search.run(runner)
    print(flaws_as_text(found))
    say_verdict(diagnostics_of(volume.attrs, found.attrs))
    outputs.write(flaws_as_csv(found), found)
