from typing import Annotated

import typer

from distct.cli import options, say


def inspect(
    source: options.Volume,
    table: Annotated[
        str | None, typer.Argument(metavar="[PARTS.csv]", help="Also write the verdicts there.")
    ] = None,
    rules: options.Rules = None,
    reference: options.Reference = None,
    max_flaw: options.MaxFlaw = None,
    contrast: options.Contrast = None,
    voxel_size: options.VoxelSize = None,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    memory_limit: options.MemoryLimit = None,
    overwrite: options.OverwriteTable = False,
) -> None:
    """Measure each part in a volume, and judge it by rules and against a reference."""
    from distct.cli.cluster import cluster_from, running_on_cluster
    from distct.cli.verdict import say_verdict
    from distct.cli.volumes import Outputs, opened
    from distct.inspection.parts import Acceptance
    from distct.inspection.record import InspectionRecord
    from distct.inspection.verdict import diagnostics_of
    from distct.view.part_table import parts_as_csv, parts_as_text

    volume = opened(source, voxel_size)
    job = Acceptance.of(rules, reference, contrast).with_max_flaw(max_flaw).job(volume)
    outputs = Outputs(volume, source, table, overwrite=overwrite)
    with running_on_cluster(cluster_from(scheduler, threads, memory_limit)) as runner:
        inspection = job.run(runner)
    print(parts_as_text(inspection.parts))
    say_verdict(diagnostics_of(volume.attrs, inspection.parts.attrs))
    if not job.acceptance:
        say("For a verdict, give --rules, --reference or --max-flaw.")
    record = InspectionRecord.of(inspection, job.acceptance)
    outputs.write(parts_as_csv(inspection.parts), inspection.flaws, record)
