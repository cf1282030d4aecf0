"""What the commands that read a scan share."""

import xarray as xr

from distct.cli import say
from distct.cli.verdict import say_verdict
from distct.errors import InputError, warn
from distct.inspection.verdict import diagnostics_of, smallest_flaw_in_words
from distct.methods import registry
from distct.pipeline.opening import Center
from distct.pipeline.options import ReadOptions, VolumeOptions


def read_options(
    views: str | None,
    rows: str | None,
    bin_: int,
    center: str | None,
    preprocess: list[str] | None,
    view_count: int | None,
    pitch: float | None,
) -> ReadOptions:
    steps = _parse_settings("--preprocess", preprocess)
    if views and views.strip().isdecimal() and (number := int(views)):
        warn(
            f"--views {number} means the one view of that number, like {number}:{number + 1}. To "
            f"pick so many views evenly, give --view-count {number} instead."
        )
    return ReadOptions(views, view_count, rows, bin_, pitch, _parse_center(center), steps)


def volume_options(
    method: str,
    settings: list[str] | None,
    reading: ReadOptions,
    size: int | None,
    pixel_size: float | None,
    slices: int | None,
    region: str | None,
) -> VolumeOptions:
    chosen = registry.get(method, **_parse_settings("--set", settings))
    return VolumeOptions(chosen, reading, size, pixel_size, slices, region)


def _parse_center(text: str | None) -> Center:
    try:
        return None if text is None else "auto" if text.lower() == "auto" else float(text)
    except ValueError:
        raise InputError(f"--center takes auto or a column, such as 295.8, not {text!r}.") from None


def report_written(dataset: xr.Dataset, output: str) -> None:
    if "repairs" in dataset:
        totals = zip(dataset["defect"].values, dataset["repairs"].values.sum(axis=0), strict=True)
        if found := [f"{defect}: {count:,}" for defect, count in totals if count]:
            say(f"Repaired readings. {'; '.join(found)}.")
    if "mu" in dataset:
        say_verdict(diagnostics_of(dataset.attrs))
        if sentence := smallest_flaw_in_words(dataset.attrs):
            say(sentence)
    name, unit = ("mu", "voxels") if "mu" in dataset else ("sinogram", "readings")
    say(f"Wrote {output}: {' x '.join(map(str, dataset[name].shape))} {unit}")


def _parse_settings(flag: str, settings: list[str] | None) -> dict[str, str]:
    pairs = [setting.partition("=") for setting in settings or ()]
    for key, equals, _ in pairs:
        if not equals:
            raise InputError(f"{flag} takes KEY=VALUE, not {key!r}.")
    return {key.strip(): value for key, _, value in pairs}
