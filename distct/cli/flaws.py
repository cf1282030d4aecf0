from pathlib import PurePath
from typing import Annotated

import typer

from distct.cli import options, say
from distct.errors import InputError


def flaws(
    source: Annotated[str, typer.Argument(metavar="VOLUME.zarr")],
    table: Annotated[
        str | None, typer.Argument(metavar="[FLAWS.csv]", help="Also write the whole list there.")
    ] = None,
    contrast: Annotated[
        float,
        typer.Option(metavar="SHARE", help="The least difference from the material's level."),
    ] = 0.5,
    min_diameter: Annotated[
        float | None, typer.Option(metavar="MM", help="Leave out smaller flaws.")
    ] = None,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    memory_limit: options.MemoryLimit = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier CSV.")] = False,
) -> None:
    """List the voids and inclusions inside a volume's material, and give its porosity."""
    from distct.cli.cluster import cluster_from, running_on_cluster
    from distct.cli.verdict import say_verdict
    from distct.inspection.flaws import FlawSearch
    from distct.inspection.verdict import diagnostics_of
    from distct.io.output import OutputFiles
    from distct.io.paths import absolute_location
    from distct.io.store import access
    from distct.io.store.flaws import keep_flaws
    from distct.view.flaw_table import flaws_as_csv, flaws_as_text

    volume = access.open_store(path := absolute_location(source), "volume")
    search = FlawSearch(volume, contrast, min_diameter)
    if table is not None and PurePath(table).suffix.lower() != ".csv":
        raise InputError(f"The list can't go to {table}. Name a .csv file outside the store.")
    output = None if table is None else OutputFiles(table, store=path, overwrite=overwrite)
    with running_on_cluster(cluster_from(scheduler, threads, memory_limit)) as runner:
        found = search.run(runner)
    print(flaws_as_text(found))
    say_verdict(diagnostics_of(volume.attrs, found.attrs))
    if output is not None:
        output.write([(output.paths[0], [flaws_as_csv(found).encode()])])
        say(f"Wrote {table}")
    if keep_flaws(path, found):
        say(f"See them with: distct view {source}")
