from typing import Annotated

import typer

from distct.cli import options, say


def demo(
    folder: Annotated[str, typer.Argument(help="Where the results go.")] = "distct-demo",
    overwrite: options.Overwrite = False,
) -> None:
    """Reconstruct a simulated pipe weld from few views, and judge it against its drawing."""
    from distct.cli.cluster import running_on_cluster
    from distct.pipeline.demo import Demo
    from distct.runtime.connect import Cluster
    from distct.view.part_table import parts_as_text

    job = Demo(folder, overwrite=overwrite)
    with running_on_cluster(Cluster()) as runner:
        parts = job.run(runner)
    say(f"Wrote the volume {job.volume}, and beside it {', '.join(f.name for f in job.files)}")
    say(f"Look through it with: distct view {job.volume}")
    print(parts_as_text(parts))
