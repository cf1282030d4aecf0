"""A scan's scale, in plain words."""

from distct.geometry.trajectory import Trajectory


def scale_in_words(geometry: Trajectory, voxel: float, size: int, unit: str) -> str:
    """The voxels' width, the magnification, and the field of view of `size` voxels across."""
    if unit != "mm":
        return f"No pixel size is stated. The field of view is {size * voxel:.4g} columns wide."
    width = f"{1000 * voxel:.3g} µm" if voxel < 1 else f"{voxel:.3g} mm"
    return (
        f"Voxels are {width} wide at a magnification of {geometry.magnification:.3g}, and the "
        f"field of view is {size * voxel:.4g} mm across."
    )
