from typing import Annotated

import typer


def verify(store: Annotated[str, typer.Argument(help="A volume, a scan or a study.")]) -> None:
    """Check every slab against its record, and name those that are missing or damaged."""
    from distct.io.paths import absolute_location
    from distct.pipeline.verify import verify
    from distct.runtime.runner import ThreadRunner

    print(verify(absolute_location(store), ThreadRunner()))
