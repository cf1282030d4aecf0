from typing import Annotated

import typer

from distct.cli import say


def report(
    store: Annotated[str, typer.Argument(help="A study or a volume.")],
    page: Annotated[
        str | None, typer.Argument(metavar="[REPORT.html]", help="By default, beside the store.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier report.")
    ] = False,
) -> None:
    """Write one self-contained HTML page, and a CSV of the metrics beside it."""
    from distct.view.writing import write_report

    written = write_report(store, page, overwrite=overwrite)
    say(f"Wrote {' and '.join(written)}")
