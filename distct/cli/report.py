from typing import Annotated

import typer

from distct.cli import options, say


def report(
    store: Annotated[str, typer.Argument(help="A study, or any volume that `flaws` takes.")],
    page: Annotated[
        str | None, typer.Argument(metavar="[REPORT.html]", help="By default, beside the store.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier report.")
    ] = False,
    voxel_size: options.VoxelSize = None,
) -> None:
    """Write one self-contained HTML page, and a CSV of the metrics beside it."""
    from distct.cli.volumes import voxel_size_from
    from distct.view.writing import write_report

    written = write_report(store, page, overwrite=overwrite, voxel_size=voxel_size_from(voxel_size))
    say(f"Wrote {' and '.join(written)}")
