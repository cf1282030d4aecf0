"""Other tools, called so that they take and give what distct does."""

import os
import tempfile
from collections.abc import Callable

import numpy as np
import xarray as xr

import distct
from distct.io.store.scan import geometry_of

Operator = Callable[[np.ndarray], np.ndarray]

_SVMBIR_MATRICES = tempfile.TemporaryDirectory()


def svmbir_volume(scan: xr.Dataset, grid: distct.Grid, sharpness: float = 0) -> np.ndarray:
    """svmbir caches its matrix, so only the first call for a geometry builds one."""
    import svmbir

    geometry, fan = geometry_of(scan), {}
    if geometry.inverse_source_distance:
        fan = {
            "geometry": "fan-flat",
            "dist_source_detector": geometry.source_to_detector,
            "magnification": geometry.source_to_detector / geometry.source_to_axis,
        }
    volume = svmbir.recon(
        scan["sinogram"].values,
        -np.deg2rad(geometry.angles_deg),  # It turns the other way.
        num_rows=grid.size,
        num_cols=grid.size,
        delta_channel=geometry.pitch,
        delta_pixel=grid.pixel_size,
        center_offset=geometry.axis_column - (geometry.columns - 1) / 2,
        sharpness=sharpness,
        num_threads=len(os.sched_getaffinity(0)),
        svmbir_lib_path=_SVMBIR_MATRICES.name,
        verbose=0,
        **fan,
    )
    return np.rot90(volume, -1 if fan else 1, axes=(1, 2))


def algotom_volume(scan: xr.Dataset, grid: distct.Grid) -> np.ndarray:
    """Direct Fourier inversion, its fastest on a CPU. It shares work among a stack's slices."""
    from algotom.rec.reconstruction import dfi_reconstruction

    geometry = geometry_of(scan)
    volume = dfi_reconstruction(
        scan["sinogram"].values,
        geometry.axis_column,
        np.deg2rad(geometry.angles_deg),
        filter_name=None,
        apply_log=False,
        ncore=len(os.sched_getaffinity(0)),
    )
    return volume.swapaxes(0, 1) / grid.pixel_size


def mbirjax_volume(scan: xr.Dataset) -> np.ndarray:
    """A centred cone on its default grid, kept positive, in up to 30 iterations."""
    import mbirjax

    cone, sinogram = geometry_of(scan), scan["sinogram"].values
    angles = np.deg2rad(cone.angles_deg)
    model = mbirjax.ConeBeamModel(
        sinogram.shape, angles, cone.source_to_detector, cone.source_to_axis
    )
    model.set_params(delta_det_channel=cone.pitch, delta_det_row=cone.row_pitch or cone.pitch)
    model.set_params(positivity_flag=True, verbose=0)
    model.auto_set_recon_geometry()
    volume = np.moveaxis(model.recon(sinogram, max_iterations=30, logfile_path=os.devnull)[0], 2, 0)
    spare = (len(volume) - cone.rows) // 2
    return volume[spare : spare + cone.rows]


def rtk_joseph(cone: distct.VectorCone, grid: distct.Grid) -> tuple[Operator, Operator]:
    """RTK's forward and back projection by Joseph's method, on a grid that states its slices."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(len(os.sched_getaffinity(0)))
    kind, orbit = itk.Image[itk.F, 3], RTK.ThreeDCircularProjectionGeometry.New()
    pitches = [float(np.linalg.norm(steps[0])) for steps in (cone.column_steps, cone.row_steps)]
    for source, center, across, up in zip(*cone.vectors(), strict=True):
        points = (itk.Point[itk.D, 3](one.tolist()) for one in (source, center))
        ways = (itk.Vector[itk.D, 3]((v / np.linalg.norm(v)).tolist()) for v in (across, up))
        orbit.AddProjection(*points, *ways)
    shapes = (grid.slices, grid.size, grid.size), (cone.views, cone.rows, cone.columns)
    spacings = [grid.pixel_size] * 3, [*pitches, 1]

    def image(values: np.ndarray, side: int) -> object:
        made = itk.image_from_array(np.ascontiguousarray(values, np.float32))
        made.SetSpacing(spacings[side])
        made.SetOrigin((-(np.array(values.shape[::-1]) - 1) / 2 * spacings[side]).tolist())
        return made

    def apply(step: object, values: np.ndarray, side: int) -> np.ndarray:
        step.SetInput(0, image(np.zeros(shapes[1 - side]), 1 - side))
        step.SetInput(1, image(values, side))
        step.SetGeometry(orbit)
        step.Update()
        return itk.array_from_image(step.GetOutput())

    forward = RTK.JosephForwardProjectionImageFilter[kind, kind]
    back = RTK.JosephBackProjectionImageFilter[kind, kind]
    return (  # Its y grows with the image's row.
        lambda volume: apply(forward.New(), volume[:, ::-1], 0),
        lambda sinogram: apply(back.New(), sinogram, 1)[:, ::-1],
    )


def rtk_volume(scan: xr.Dataset, grid: distct.Grid) -> np.ndarray:
    """FDK. RTK turns about its y, and its source starts on its +z."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(len(os.sched_getaffinity(0)))
    cone, kind = geometry_of(scan), itk.Image[itk.F, 3]
    orbit = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in cone.angles_deg:
        orbit.AddProjection(cone.source_to_axis, cone.source_to_detector, float(angle))
    row_pitch = cone.row_pitch or cone.pitch
    views = itk.image_view_from_array(np.ascontiguousarray(scan["sinogram"].values))
    views.SetSpacing([cone.pitch, row_pitch, 1])
    views.SetOrigin([-cone.axis_column * cone.pitch, -cone.plane_row * row_pitch, 0])

    blank = RTK.ConstantImageSource[kind].New()
    blank.SetSize([grid.size, cone.rows, grid.size])
    blank.SetSpacing([grid.pixel_size, cone.row_spacing, grid.pixel_size])
    blank.SetOrigin([grid.x[0], -cone.plane_row * cone.row_spacing, grid.x[0]])
    fdk = RTK.FDKConeBeamReconstructionFilter[kind].New()
    fdk.SetInput(0, blank.GetOutput())
    fdk.SetInput(1, views)
    fdk.SetGeometry(orbit)
    fdk.Update()
    return itk.array_from_image(fdk.GetOutput()).swapaxes(0, 1)
