from typing import Annotated

import typer

from distct.cli import options, say


def demo(
    folder: Annotated[str, typer.Argument(help="Where the results go.")] = "distct-demo",
    overwrite: options.Overwrite = False,
) -> None:
    """Scan a simulated pipe weld from few views, reconstruct it, and draw it with its flaws."""
    from distct.cli.cluster import running_on_cluster
    from distct.pipeline.demo import Demo
    from distct.runtime.connect import Cluster

    job = Demo(folder, overwrite=overwrite)
    with running_on_cluster(Cluster()) as runner:
        job.run(runner)
    say(f"Wrote the volume {job.volume} and the picture {job.picture}")
    say(f"Look through it with: distct view {job.volume}")
