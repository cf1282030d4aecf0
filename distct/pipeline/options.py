"""The user's choices, apart from any one scan. Making them checks all that needs no scan."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from distct import checks
from distct.geometry import Grid
from distct.geometry.region import region_of
from distct.io.paths import PathLike, absolute_location
from distct.io.store import access
from distct.methods import Method
from distct.pipeline.opening import Center, open_source
from distct.pipeline.reconstruct import VolumeJob
from distct.pipeline.source import ScanSource
from distct.preprocess.steps import Steps


@dataclass(frozen=True)
class ReadOptions:
    """How to read a scan. The fields are the command line's flags of those names."""

    views: str | None = None
    view_count: int | None = None
    rows: str | None = None
    bin: int = 1
    pitch: float | None = None
    center: Center = None
    preprocess: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.index_range("--views", self.views, None)
        checks.index_range("--rows", self.rows, None)
        checks.count("bin", self.bin, checks.MAX_DETECTOR_SIDE)
        if self.pitch is not None:
            checks.positive("--pitch", self.pitch)
        if self.center not in (None, "auto"):
            checks.finite("center", self.center)
        Steps.chosen("counts", self.preprocess)

    def open(self, path: PathLike) -> ScanSource:
        """Read the scan's header, and make the selection."""
        source = open_source(
            path, center=self.center, bin=self.bin, preprocess=self.preprocess, pitch=self.pitch
        )
        source.require_projections()
        sizes = source.full_scan.sizes
        views = checks.index_range("--views", self.views, sizes["view"])
        source.pick(views, checks.index_range("--rows", self.rows, sizes["row"]), self.view_count)
        return source


@dataclass(frozen=True)
class VolumeOptions:
    """How to make a volume of a scan. The last four fields change the scan's own grid."""

    method: Method
    reading: ReadOptions = field(default_factory=ReadOptions)
    size: int | None = None
    pixel_size: float | None = None
    slices: int | None = None
    region: str | None = None

    def __post_init__(self) -> None:
        if self.pixel_size is not None:
            checks.positive("--pixel-size", self.pixel_size)
        if self.region is not None:
            region_of(self.region)
        Grid(1 if self.size is None else self.size, slices=self.slices)

    def job(self, source: ScanSource, output: PathLike, *, overwrite: bool) -> VolumeJob:
        held = None if overwrite else access.header_of(absolute_location(output))
        grid = source.grid(self.size, self.pixel_size, held)
        grid = grid if self.slices is None else replace(grid, slices=self.slices)
        return VolumeJob(
            source, self.method, grid=grid, output=output, overwrite=overwrite, region=self.region
        )
