from typing import Annotated

import typer

from distct.cli import say
from distct.errors import InputError


def export(
    source: Annotated[str, typer.Argument(metavar="VOLUME.zarr")],
    target: Annotated[
        str, typer.Argument(help="A new folder for TIFFs, a .vgi file, or an .stl file.")
    ],
    form: Annotated[
        str | None,
        typer.Option("--format", metavar="tiff|vgi", help="By default, as TARGET's name says."),
    ] = None,
    dtype: Annotated[
        str, typer.Option(metavar="float32|uint16", help="The type of the values written.")
    ] = "float32",
    window: Annotated[
        str | None,
        typer.Option(metavar="LOW:HIGH", help="The mu of 0 and of 65535; by default the extremes."),
    ] = None,
) -> None:
    """Write a volume as a TIFF stack or as .vol and .vgi for VGStudio, or its surface as STL."""
    from distct.checks import counted
    from distct.io.exporting import export_volume
    from distct.io.paths import as_path

    if form is None and target.lower().endswith(".stl"):
        return _export_surface(source, target)
    written = export_volume(source, target, form, dtype, _parse_window(window) if window else None)
    told = " and ".join(written)
    if (folder := as_path(written[0])).is_dir():
        files = counted(sum(file.suffix == ".tif" for file in folder.iterdir()), "TIFF file")
        told += f", a folder of {files}: one for each slice"
    return say(f"Wrote {told}")


def _export_surface(source: str, target: str) -> None:
    from trimesh.exchange.stl import export_stl

    from distct.inspection.shape.surface import find_surface
    from distct.io.output import OutputFiles
    from distct.io.volumes.opening import location_of, open_volume

    volume = open_volume(source)
    output = OutputFiles(target, store=location_of(volume), overwrite=None)
    surface = find_surface(volume)
    output.write([(output.paths[0], [export_stl(surface)])])
    unit = volume.attrs["length_unit"].replace("pixel", "pixels")
    say(f"Wrote {output.paths[0]}: {len(surface.faces):,} triangles, in {unit}")


def _parse_window(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        low = high = 0
    if not 0 < high - low < float("inf"):
        raise InputError(f"--window takes LOW:HIGH, such as 0:0.08, not {text!r}.")
    return low, high
