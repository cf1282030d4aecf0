"""The source is so far away that a mirror image fits the views too, so the reader alone decides."""

import numpy as np
import pytest

import distct
from distct.pipeline.importing import ImportJob
from distct.pipeline.run import run
from distct.runtime.runner import ThreadRunner
from tests.formats import makers
from tests.scenes import NO_COARSE_VOLUME, distance, parallel, stack_of, write_array

NIKON = """[XTekCT]
Name=a
SrcToObject=900
SrcToDetector=1000
DetectorPixelsX=48
DetectorPixelsY=40
DetectorPixelSizeX=0.2
DetectorPixelSizeY=0.2
DetectorOffsetY=0
Projections=60
InitialAngle=25
AngularStep=6
WhiteLevel=30000
"""
PHOENIX = """[Geometry]
FOD=900
FDD=1000
VoxelSizeX=0.2
[CT]
NumberImages=60
RotationSector=360
[Image]
DimX=48
DimY=40
FreeRay=30000
"""
SKYSCAN = """[Acquisition]
Number Of Files=60
Number Of Rows=40
Number Of Columns=48
Object to Source (mm)=900
Camera to Source (mm)=1000
Image Pixel Size (um)=200
Rotation Step (deg)=6
Reference Intensity=30000
"""


def assert_unmirrored(volume):
    truth = makers.phantom(volume)
    assert distance(volume["mu"], truth) < 0.12 < distance(volume["mu"], truth[:, ::-1]) / 2


@pytest.mark.parametrize(
    ("write", "header"),
    [
        (makers.nikon, NIKON),
        (makers.phoenix, PHOENIX),
        (makers.skyscan, SKYSCAN + "Rotation Direction=CC"),
        (makers.skyscan, SKYSCAN + "Rotation Direction=CW"),
    ],
    ids=["nikon", "phoenix", "skyscan anticlockwise", "skyscan clockwise"],
)
def test_a_part_keeps_its_hand_where_the_data_cannot_tell(write, header, tmp_path):
    write(tmp_path, header)
    volume = distct.reconstruct(distct.open_scan(tmp_path, preprocess=NO_COARSE_VOLUME), "fdk")
    assert_unmirrored(volume)
    assert volume.attrs["findings"]["direction_confirmed"] is False
    assert any("mirror image" in note for note in volume.attrs["notes"])


def test_a_raised_nikon_panel_leaves_the_part_at_its_height(tmp_path):
    makers.nikon(tmp_path, NIKON.replace("OffsetY=0", "OffsetY=0.6"))
    with pytest.warns(distct.DistctWarning, match="DetectorOffsetY"):
        scan = distct.open_scan(tmp_path, preprocess=NO_COARSE_VOLUME)
    assert_unmirrored(distct.reconstruct(scan, "fdk"))


@pytest.mark.parametrize(("to_axis", "is_looked_for"), [(900, True), (9, True), (9, False)])
def test_an_imported_scan_keeps_whether_the_data_showed_the_sense(to_axis, is_looked_for, tmp_path):
    makers.phoenix(tmp_path, PHOENIX.replace("FOD=900", f"FOD={to_axis}"))
    steps = NO_COARSE_VOLUME | {"find_direction": is_looked_for}
    store = tmp_path / "scan.zarr"
    run(ImportJob(distct.open_scan(tmp_path, preprocess=steps), store), ThreadRunner())
    for center in (None, "auto"):
        volume = distct.reconstruct(distct.open_scan(store, center=center), "fdk")
        assert volume.attrs["findings"]["direction_confirmed"] is (is_looked_for and to_axis == 9)


def test_parallel_rays_never_confirm_the_sense(tmp_path):
    path = write_array(tmp_path, np.exp(-stack_of(parallel(30), 2)), parallel(30), "transmission")
    scan = distct.open_scan(path, preprocess=NO_COARSE_VOLUME)
    assert scan.attrs["findings"]["direction_confirmed"] is False
