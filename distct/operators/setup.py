"""The beam, the grid and the weight model, which together fix a system matrix."""

from dataclasses import dataclass, replace

from distct import checks
from distct.errors import InputError
from distct.geometry import Block, Grid, Sampling, Trajectory
from distct.geometry.cone import simplified

MODELS = ("line", "strip", "area")
_PAST_DETECTOR = 1.2  # A grid of up to this many detector widths settles as soon as any.


@dataclass(frozen=True)
class Setup:
    """All that a system matrix depends on."""

    geometry: Trajectory
    grid: Grid
    model: str = "line"
    stored: bool = True  # Otherwise its weights are found on the fly.
    # A stack with this distance between its slices is one problem, for a penalty that spans them.
    joined_at: float | None = None
    # How many slices are computed beyond each end of a laminography's grid, to hold the object.
    spare_slices: int = 0
    # These two do not change the matrix, but what a method may expect of the readings: the blur in
    # pixels that was undone in them, and the main material's attenuation if the part has inserts.
    deblurred: float = 0.0
    main_mu: float | None = None

    def __post_init__(self) -> None:
        Trajectory.required(self.geometry)
        if not isinstance(self.grid, Grid):
            raise InputError(f"grid must be a Grid(size, pixel_size), not {self.grid!r}.")
        object.__setattr__(self, "model", checks.choice("weight model", self.model, MODELS))
        object.__setattr__(self, "geometry", simplified(self.geometry))
        object.__setattr__(self, "grid", self.geometry.completed(self.grid))
        self.geometry.require_clear_of(self.grid)

    def block(self, slices: range, *, closed: bool) -> Block:
        return self.geometry.block(self.grid, slices, closed=closed, spare=self.spare_slices)

    def views_of(self, block: Block) -> range:
        return range(self.geometry.views)[block.views.start : block.views.stop]

    def binned(self, step: int) -> "Setup":
        """With so many columns, rows and pixels joined."""
        columns, rows = self.geometry.columns, self.geometry.row_count or 1
        beam = self.geometry.with_columns(Sampling(0, 1, columns).joined(min(step, columns)))
        beam = beam.with_rows(Sampling(0, 1, rows).joined(min(step, rows)))
        return replace(
            self, geometry=beam, grid=self.grid.resized(None, step * self.grid.pixel_size)
        )

    @property
    def midplane(self) -> "Setup":
        """The 2-D setup of the rays that stay level with the source."""
        return replace(self, geometry=self.geometry.midplane, joined_at=None)

    @property
    def joins_slices(self) -> bool:
        """Whether all slices are one problem."""
        return self.geometry.crosses_slices or self.joined_at is not None

    @property
    def slice_spacing(self) -> float:
        return self.joined_at or self.geometry.slice_axis(self.grid).step

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return self.geometry.views, self.geometry.columns

    @property
    def curvature(self) -> float:
        """The data term's curvature in one voxel: about the diagonal of A'A."""
        geometry, pixel = self.geometry, self.grid.pixel_size
        entry = pixel * (geometry.ray_spacing if self.model == "area" else 1)
        return geometry.views_per_voxel * entry**2 * pixel / geometry.ray_spacing

    @property
    def is_past_detector(self) -> bool:
        """Whether few views see some of the grid. Those fill in slowly, and set the grey level."""
        return self.grid.width > _PAST_DETECTOR * self.geometry.columns * self.geometry.ray_spacing

    @property
    def sparsity(self) -> float:
        """1 at a view for every 16 pixels across, and more where views are fewer."""
        return float((self.grid.size / (16 * self.geometry.views_per_voxel)) ** 0.5)
