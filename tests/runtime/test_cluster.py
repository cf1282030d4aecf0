import functools
import os

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import distct
from distct.runtime.pinned import PinnedCache
from tests.scenes import BALLS, GRID, cone, distance, fan, stack_of


def cache_events(client, label, since):
    return [
        (event["event"], event["worker"])
        for _, event in client.get_events("distct")[since:]
        if event.get("entry") == label
    ]


@pytest.mark.parametrize("method", ["fbp", "sbir"])
def test_a_slice_is_the_same_wherever_it_is_computed(method, client):
    scan = distct.make_scan(stack_of(fan(20), 70), fan(20))
    on_threads = distct.reconstruct(scan, method, grid=GRID)["mu"]
    on_workers = distct.reconstruct(scan, method, grid=GRID, client=client)["mu"]
    alone = distct.reconstruct(scan.isel(row=41), method, grid=GRID)["mu"]
    tolerance = 1e-5 * float(alone.max())
    np.testing.assert_allclose(on_workers, on_threads, atol=tolerance, rtol=0)
    np.testing.assert_allclose(alone[0], on_threads[41], atol=tolerance, rtol=0)


@pytest.mark.parametrize("method", ["fdk", "auto"])
def test_a_cone_is_the_same_on_workers_as_on_threads_and_resumes(method, client, tmp_path):
    geometry = cone(15, rows=160, center_row=70.3, row_pitch=0.25, center=41.2)
    scan = distct.make_scan(BALLS.sinogram(geometry, GRID), geometry)
    run = functools.partial(distct.reconstruct, scan, method, grid=distct.Grid(32, 1))
    output = tmp_path / "v.zarr"
    on_workers = run(output=output, client=client).load()
    # Threads may cut the volume into other slabs, which an iterative method feels a little.
    assert distance(on_workers["mu"], run()["mu"]) < {"fdk": 1e-5, "auto": 0.01}[method]

    kept, lost = (output / f"mu/c/{slab}/0/0" for slab in (0, 1))
    os.utime(kept, (1e9, 1e9))
    # Another cut adds the parts' projections in another order, which auto's 8-bit duals feel.
    for resumed_on, rounding in ((client, 0), (None, {"fdk": 0, "auto": 1e-3}[method])):
        lost.unlink()
        resumed = run(output=output, client=resumed_on)
        assert distance(resumed["mu"], on_workers["mu"]) <= rounding
        assert kept.stat().st_mtime == 1e9


def test_the_matrix_is_built_once_and_delivered_once(client, tmp_path):
    geometry = fan(23)
    stored = zarr.create_array(
        tmp_path / "s.zarr", data=stack_of(geometry, 640), chunks=(23, 32, 80)
    )
    since = len(client.get_events("distct"))
    scan, method = distct.make_scan(stored, geometry), distct.methods.SbIR(iterations=20)
    distct.reconstruct(scan, method, output=tmp_path / "v.zarr", client=client)
    events = cache_events(client, "matrix", since)
    assert sorted(event for event, _ in events) == ["built", "delivered"]
    assert len({worker for _, worker in events}) == 2

    # Dask's own log of transfers agrees.
    logs = client.run(
        lambda dask_worker: [list(t["keys"]) for t in dask_worker.transfer_outgoing_log]
    )
    key = client.get_events("distct")[-1][1]["key"]
    assert sum(f"build_{key}" in keys for log in logs.values() for keys in log) == 1


def test_a_scan_persisted_on_the_cluster_works(client):
    values = stack_of(fan(20), 20)
    with client.as_current():
        scan = distct.make_scan(client.persist(da.from_array(values, chunks=10)), fan(20))
        with dask.config.set(scheduler=client):
            found = distct.reconstruct(scan, "fbp")
    expected = distct.reconstruct(distct.make_scan(values, fan(20)), "fbp")
    np.testing.assert_array_equal(found["mu"], expected["mu"])


def test_the_least_recently_used_idle_table_goes_first():
    pinned, builds = PinnedCache(), []

    def get(key):
        pinned.get(key, lambda: builds.append(key) or (np.zeros(100, np.uint8),))

    for key in "abca":
        get(key)
    pinned.trim(100, keep=["b"])
    for key in "abc":
        get(key)
    assert builds == ["a", "b", "c", "c"]


def test_the_ray_pair_table_reaches_each_worker_once(client):
    scan, since = (
        distct.make_scan(stack_of(fan(29), 400), fan(29)),
        len(client.get_events("distct")),
    )
    distct.reconstruct(scan, distct.methods.RayPair(iterations=3000), client=client)
    for label in ("ray_matrix", "ray_pairs"):
        events = cache_events(client, label, since)
        assert sorted(event for event, _ in events) == ["built", "delivered"]
        assert len({worker for _, worker in events}) == 2
