import contextlib
import signal
from collections.abc import Iterator
from typing import Annotated

import typer

from distct.cli import options, say
from distct.errors import SlabsFailedError


def batch(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Scans, or folders that hold scans.")
    ],
    folder: Annotated[
        str, typer.Argument(metavar="FOLDER", help="For the volumes, summary.csv and index.html.")
    ],
    method: options.MethodName = "auto",
    settings: options.Settings = None,
    views: options.Views = None,
    view_count: options.ViewCount = None,
    rows: options.Rows = None,
    bin_: options.Bin = 1,
    size: options.Size = None,
    pixel_size: options.PixelSize = None,
    slices: options.Slices = None,
    region: options.Region = None,
    pitch: options.Pitch = None,
    center: options.Center = None,
    preprocess: options.Preprocess = None,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    memory_limit: options.MemoryLimit = None,
    performance_report: options.PerformanceReport = None,
    dry_run: options.DryRun = False,
    overwrite: options.Overwrite = False,
    watch: Annotated[
        bool, typer.Option("--watch", help="Take each new scan once it is whole, until Ctrl-C.")
    ] = False,
    max_flaw: options.MaxFlaw = None,
    rules: options.Rules = None,
    reference: options.Reference = None,
    contrast: options.Contrast = None,
    fields: options.Fields = None,
) -> None:
    """Reconstruct many scans on one cluster, inspect them, and sum them up in one page."""
    from distct.batch.run import Batch
    from distct.cli.cluster import cluster_from, running_on_cluster
    from distct.cli.scans import read_options, volume_options
    from distct.inspection.parts import Acceptance
    from distct.view.writing import fields_from

    reading = read_options(views, rows, bin_, center, preprocess, view_count, pitch)
    chosen = volume_options(method, settings, reading, size, pixel_size, slices, region)
    cluster = cluster_from(scheduler, threads, memory_limit, performance_report)
    acceptance = Acceptance.of(rules, reference, contrast)
    job = Batch(
        inputs,
        folder,
        chosen,
        acceptance,
        max_flaw=max_flaw,
        overwrite=overwrite,
        watch=watch,
        fields=fields_from(fields),
    )
    if dry_run:
        for plan in job.describe(cluster.workers()):
            print(plan)
        raise typer.Exit(1 if job.broken else 0)
    # An interrupt is the one way in which a watch ends, so it is no failure.
    ending = contextlib.suppress(*[KeyboardInterrupt] * watch)
    with ending, _interrupted_by_sigterm(), running_on_cluster(cluster) as runner:
        job.run(runner)
    say(job.closing_words())
    if job.broken:
        raise SlabsFailedError(job.failure_message())


@contextlib.contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """A service manager's request to stop is taken as Ctrl-C is."""

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A second would cut the tidying short.
        raise KeyboardInterrupt

    earlier = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
