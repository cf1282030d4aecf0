"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Input = Annotated[
    str,
    typer.Argument(
        metavar="INPUT", help="A scan's file, its scan.toml, its folder or a scan store."
    ),
]
MethodName = Annotated[str, typer.Option(metavar="NAME", help="See `distct methods`.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A parameter of the method. Repeatable."),
]
Size = Annotated[int | None, typer.Option(metavar="N", help="Pixels along a slice's side.")]
PixelSize = Annotated[float | None, typer.Option(metavar="MM", help="A pixel's width.")]
Slices = Annotated[
    int | None, typer.Option(metavar="N", help="A cone's cubic voxels along z, about z = 0.")
]
Region = Annotated[
    str | None,
    typer.Option(
        metavar="X0:X1,Y0:Y1,Z0:Z1", help="Keep only this box, in mm. An empty end is open."
    ),
]
Views = Annotated[str | None, typer.Option(metavar="A:B:S", help="Use only these views.")]
ViewCount = Annotated[
    int | None, typer.Option(metavar="N", help="Use N views, picked evenly among those of --views.")
]
Pitch = Annotated[
    float | None,
    typer.Option(
        metavar="MM", help="A detector column's width, before --bin. By default the file's."
    ),
]
Rows = Annotated[str | None, typer.Option(metavar="A:B", help="Only the slices of these rows.")]
Bin = Annotated[int, typer.Option("--bin", metavar="N", help="Join N columns, and N rows.")]
Center = Annotated[
    str | None,
    typer.Option(
        metavar="auto|COLUMN", help="The axis's column. By default the file's, else auto."
    ),
]
Preprocess = Annotated[
    list[str] | None,
    typer.Option(
        metavar="STEP=VALUE",
        help="Switch a step of preprocessing off, as in stripes=false, or give its value, as in "
        "blur=0.8 or beam_hardening=1,0.1. Repeatable.",
    ),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Start afresh, if distct wrote the output.")
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Check the job and say what it takes, but don't run it.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        envvar="DASK_SCHEDULER_ADDRESS",
        help="Use this Dask scheduler instead of a cluster on this machine.",
    ),
]
Threads = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="Threads of the local cluster; one a core by default."),
]
MemoryLimit = Annotated[
    str | None, typer.Option(metavar="SIZE", help="Memory of the local cluster, such as 8GB.")
]
PerformanceReport = Annotated[
    Path | None, typer.Option(metavar="PAGE.html", help="Save Dask's performance report there.")
]
Volume = Annotated[
    str,
    typer.Argument(
        metavar="VOLUME",
        help="A volume store, a TIFF stack, a .vgi, a DICOM series or an OME-Zarr.",
    ),
]
VoxelSize = Annotated[
    str | None, typer.Option(metavar="MM|Z,Y,X", help="A voxel's size. By default the files'.")
]
Contrast = Annotated[
    float | None,
    typer.Option(
        metavar="SHARE",
        help="List only closed flaws that differ from the material by this share of its level. "
        "By default, all that stands out of the noise.",
    ),
]
Rules = Annotated[
    str | None, typer.Option(metavar="RULES.toml", help="The limits and zones to judge a part by.")
]
Reference = Annotated[
    str | None,
    typer.Option(
        metavar="PART", help="A drawing's STL, PLY or OBJ file in mm, or a good part's volume."
    ),
]
MaxFlaw = Annotated[
    float | None,
    typer.Option(metavar="MM", help="A void or an inclusion of a larger diameter fails a part."),
]
OverwriteTable = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier CSV.")]
Fields = Annotated[
    list[str] | None,
    typer.Option(
        "--field",
        metavar="NAME=TEXT",
        help="A line for the report, such as Order=4711. Part=NAME is its title. Repeatable.",
    ),
]
