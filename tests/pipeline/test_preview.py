"""A long run writes a coarse preview before its first slab."""

import numpy as np
import pytest
import scipy.ndimage

import distct
from distct.io.store.preview import read_preview
from distct.io.store.shards import finished_slabs
from distct.io.zarr_files import ZarrFiles
from distct.pipeline import preview
from distct.runtime.events import Previewed
from distct.runtime.runner import ThreadRunner
from distct.simulate.shapes import Ellipsoid, Shapes

PART = Shapes([Ellipsoid(0.02, 0.5, 0.3, 0.2, -0.2, 30, c=0.3, z=0.1)])
BEAM = {"angles_deg": np.arange(0, 360, 9), "columns": 48, "pitch": 2}
BEAM |= {"source_to_axis": 150, "source_to_detector": 300}
GRID = distct.Grid(48, slices=32)


def stack():
    fan = distct.FanBeam(**BEAM)
    return distct.make_scan(np.stack([PART.chords(fan, GRID, z) for z in GRID.x[8:40]], 1), fan)


def cone(**changes):
    beam = distct.ConeBeam(**BEAM | changes, rows=32)
    return distct.make_scan(PART.sinogram(beam, GRID), beam)


def run_watched(scan, method, store, grid=None):
    """The volume, and the preview and the finished slabs when one was announced."""
    seen, runner = [], ThreadRunner()

    def listener(event):
        if isinstance(event, Previewed):
            seen.append((read_preview(ZarrFiles(str(store))), finished_slabs(str(store)).sum()))

    runner.listeners = [listener]
    return distct.reconstruct(scan, method, grid=grid, output=store, client=runner), seen


@pytest.mark.parametrize(
    ("scan", "method", "grid"),
    [
        (stack, distct.methods.SIRT(iterations=40), None),
        (cone, "fdk", None),
        (lambda: cone(tilt_deg=4), "fdk", distct.Grid(40, 1.1, slices=24)),
    ],
)
def test_it_shows_the_volume_before_any_slab(scan, method, grid, tmp_path, monkeypatch):
    monkeypatch.setattr(preview, "LONG_WAIT_SECONDS", 0)
    volume, [(coarse, slabs)] = run_watched(scan(), method, tmp_path / "v.zarr", grid)
    assert slabs == 0
    assert read_preview(ZarrFiles(str(tmp_path / "v.zarr"))) is None
    fine = volume["mu"].values
    assert coarse.size == fine.size / 8
    assert coarse.mean() == pytest.approx(fine.mean(), rel=0.1)
    middles = [np.add(scipy.ndimage.center_of_mass(one > 0.01), 0.5) for one in (coarse, fine)]
    np.testing.assert_allclose(2 * middles[0], middles[1], atol=0.8)


def test_a_short_run_has_none(tmp_path):
    assert run_watched(stack(), "fbp", tmp_path / "v.zarr")[1] == []
