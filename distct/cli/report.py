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
    fields: options.Fields = None,
    rules: options.Rules = None,
    reference: options.Reference = None,
    max_flaw: options.MaxFlaw = None,
) -> None:
    """Write one self-contained HTML page, and a CSV of the metrics beside it."""
    from distct.cli.volumes import keep_findings, voxel_size_from
    from distct.errors import InputError
    from distct.inspection.parts import Acceptance
    from distct.inspection.record import InspectionRecord
    from distct.runtime.runner import ThreadRunner
    from distct.view.findings import Findings
    from distct.view.writing import ReportFiles, fields_from

    given, findings = fields_from(fields), None
    files = ReportFiles(store, page, overwrite=overwrite, voxel_size=voxel_size_from(voxel_size))
    if acceptance := Acceptance.of(rules, reference).with_max_flaw(max_flaw):
        if not files.is_volume:
            raise InputError(f"{store} holds a study, and only a volume can be judged.")
        record = InspectionRecord.of(acceptance.job(files.dataset).run(ThreadRunner()), acceptance)
        keep_findings(files.dataset, record.flaws.drop_vars("broken"), record)
        findings = Findings(files.dataset.attrs, record=record)
    say(f"Wrote {' and '.join(files.write(given, findings))}")
