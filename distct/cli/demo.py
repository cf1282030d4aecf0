from pathlib import Path
from typing import Annotated

import typer

from distct.cli import options


def demo(
    folder: Annotated[Path, typer.Argument(help="Where the results go.")] = Path("distct-demo"),
    overwrite: options.Overwrite = False,
) -> None:
    """Scan a simulated pipe weld from few views, reconstruct it, and draw the result."""
    from distct.cli.cluster import Cluster
    from distct.jobs.demo import Demo
    from distct.paths import locate

    job = Demo(folder, overwrite=overwrite)
    with Cluster().writing(locate(job.volume)) as (runner, progress):
        job.run(runner, progress)
    progress.say(f"Wrote the volume {job.volume} and the picture {job.picture}")
