from typing import Annotated

import typer


def verify(store: Annotated[str, typer.Argument(help="A volume, a scan or a study.")]) -> None:
    """Check every slab against its record, and name those that are missing or damaged."""
    from distct.cluster.runner import ThreadRunner
    from distct.jobs.progress import SILENT
    from distct.jobs.verify import verify
    from distct.paths import locate

    print(verify(locate(store), ThreadRunner(), SILENT))
