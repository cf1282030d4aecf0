import contextlib
import functools
import http.client
import http.server
import itertools
import socket
import threading
import warnings

import pytest
import s3fs
import xarray as xr

import distct
from distct.errors import RunStoppedError
from distct.io import outages, output
from distct.io.paths import as_path
from distct.io.store import lock
from distct.pipeline.importing import ImportJob
from distct.pipeline.run import run as run_job
from distct.runtime.runner import ThreadRunner
from tests.runtime.farm import (
    SLOW_FLAGS,
    Farm,
    assert_same_volume,
    kill,
    slabs_done,
    wait_until,
    write_scan,
)
from tests.scenes import (
    cone,
    counts_of,
    describe,
    distance,
    parallel,
    stack_of,
    write_exchange,
    write_series,
)
from tests.view.volumes import Volume, block

SECRET = "not-a-real-secret"


class Cable:
    """Passes connections on to a port, while it is plugged in."""

    def __init__(self, target):
        self.target, self.plugged, self.refused = target, True, 0
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self):
        with contextlib.suppress(OSError):
            while near := self.listener.accept()[0]:
                far = socket.create_connection(("127.0.0.1", self.target))
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self.carry, args=ends, daemon=True).start()

    def carry(self, source, sink):
        with contextlib.suppress(OSError):
            while (data := source.recv(2**16)) and self.plugged:
                sink.sendall(data)
        self.refused += not self.plugged
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


@pytest.fixture(scope="module")
def s3_port(tmp_path_factory):
    with Farm(tmp_path_factory.mktemp("s3")) as farm:
        server = farm.start("moto.server", "-H", "127.0.0.1", "-p", farm.port)
        wait_until(lambda: "Running on" in farm.said(server))
        yield farm.port


@pytest.fixture
def cable(s3_port):
    with (made := Cable(s3_port)).listener:
        yield made


@pytest.fixture
def bucket(cable, monkeypatch):
    """The only bucket, which is empty."""
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    for name, value in {
        "ENDPOINT_URL": f"http://127.0.0.1:{cable.port}",
        "MAX_ATTEMPTS": "1",
        "ACCESS_KEY_ID": "dummy",
        "SECRET_ACCESS_KEY": SECRET,
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", cable.target)) as server:
        server.request("POST", "/moto-api/reset")
        assert server.getresponse().status == 200
    s3fs.S3FileSystem.clear_instance_cache()
    s3fs.S3FileSystem().call_s3("create_bucket", Bucket="parts")
    return s3fs.S3FileSystem(use_listings_cache=False)


@pytest.mark.extra
def test_a_run_from_s3_to_s3_is_killed_and_resumed(bucket, farm, job, cli):
    bucket.put(str(job[0]), "parts/scan.zarr", recursive=True)
    source, output = "s3://parts/scan.zarr", "s3://parts/v.zarr"
    farm.scheduler()
    farm.joined(farm.worker())
    flags = (*SLOW_FLAGS, "--rows", ":256", "--scheduler", farm.address)
    run = farm.start("distct", "reconstruct", source, output, *flags)
    wait_until(lambda: bucket.exists("parts/v.zarr/records/checksum/c/1/0") or run.poll())
    kill(run)
    assert 0 < slabs_done(output) < 8, farm.said(run)
    again = cli("reconstruct", source, output, *flags)
    assert again.status == 0, again.err
    assert farm.slab_tasks_ended() <= 9
    assert_same_volume(output, job[1].isel(z=slice(256)))
    assert not bucket.exists("parts/v.zarr.lock")
    assert (
        SECRET
        not in farm.said(run) + again.out + again.err + as_path(f"{output}/zarr.json").read_text()
    )


@pytest.mark.extra
def test_workers_share_a_cone_from_s3_to_s3_and_need_no_folder(bucket, farm, cli, tmp_path):
    scan = distct.simulate_scan("weld", cone(24, columns=48, rows=64, pitch=1.6), photons=1e5)
    run_job(ImportJob(scan.drop_vars("truth"), "s3://parts/scan.zarr"), ThreadRunner())
    farm.scheduler()
    folders = [tmp_path / name for name in ("one", "other")]
    farm.joined(*(farm.worker(DASK_TEMPORARY_DIRECTORY=str(one)) for one in folders))
    command = (
        "reconstruct",
        "s3://parts/scan.zarr",
        "s3://parts/v.zarr",
        "--scheduler",
        farm.address,
    )
    assert "2 subdomains, on 2 workers" in cli(*command, "--dry-run").out
    assert (ran := cli(*command)).status == 0, ran.err
    expected = distct.reconstruct(distct.open_scan("s3://parts/scan.zarr"), client=ThreadRunner(1))
    assert distance(distct.open_volume("s3://parts/v.zarr")["mu"], expected["mu"]) < 0.005


@pytest.fixture
def here(tmp_path, monkeypatch):
    """The working folder, which holds only v.zarr."""
    monkeypatch.chdir(tmp_path)
    Volume(tmp_path / "v.zarr", block()[4:14]).write()
    return tmp_path


def test_files_go_to_s3_as_they_go_to_a_disk(bucket, here, cli, scheduler):
    commands = [("export", "a[1]"), ("export", "a.vgi"), ("flaws", "f.csv"), ("report", "r.html")]
    for command, name in commands:
        flags = ("--scheduler", scheduler) * (command == "flaws")
        for place in ("s3://parts", "local"):
            ran = cli(command, "v.zarr", f"{place}/{name}", *flags)
            assert ran.status == 0, ran.err
        assert "exists" in cli(command, "v.zarr", f"s3://parts/{name}").err
        ran = cli(command, "v.zarr", f"s3://absent/{name}", *flags)
        assert (ran.status, f"Can't write s3://absent/{name}" in ran.err) == (2, True)
    assert cli("report", "v.zarr", "s3://parts/r.html", "--overwrite").status == 0
    files = [file for file in (here / "local").rglob("*") if file.is_file()]
    local = {f"parts/{file.relative_to(here / 'local')}": file.read_bytes() for file in files}
    assert {name: bucket.cat_file(name) for name in bucket.find("parts")} == local
    assert len(local) == 10 + 2 + 1 + 2
    assert sorted(entry.name for entry in here.iterdir()) == ["local", "v.zarr"]


@pytest.mark.parametrize(("name", "files"), [("slices", 10), ("part.vgi", 2)])
def test_an_export_that_lost_s3_is_simply_run_again(name, files, bucket, cable, here, cli):
    def upload_and_unplug(url, pieces, upload=output._upload):
        upload(url, pieces)
        cable.plugged = "unfinished" in url

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(output, "_upload", upload_and_unplug)
        ran = cli("export", "v.zarr", f"s3://parts/{name}")
    assert (ran.status, f"Can't write s3://parts/{name}" in ran.err) == (2, True)
    cable.plugged = True
    assert sum("unfinished" in key for key in bucket.find("parts")) == 1
    assert cli("export", "v.zarr", f"s3://parts/{name}").status == 0
    assert len(bucket.find("parts")) == files


def test_a_part_of_a_file_never_reaches_s3(bucket):
    def pieces():
        yield b"half"
        raise KeyboardInterrupt

    bucket.pipe_file("parts/old", b"kept")
    with pytest.raises(KeyboardInterrupt):
        output.write_whole([("s3://parts/new", [b"whole"]), ("s3://parts/old", pieces())])
    assert {key: bucket.cat_file(key) for key in bucket.find("parts")} == {"parts/old": b"kept"}
    assert not bucket.list_multipart_uploads("parts")


@pytest.mark.extra
def test_other_peoples_files_open_at_a_url(bucket, tmp_path):
    geometry, folder = parallel(12), tmp_path / "files"
    folder.mkdir()
    write_exchange(folder / "a.h5", stack_of(geometry, 18), geometry.angles_deg)
    write_series(folder, counts_of(stack_of(geometry, 18)))
    describe(folder, geometry, data="IMG*.tif")
    bucket.put(str(folder), "parts/files", recursive=True)
    for name in ("a.h5", ""):
        here, there = (
            distct.open_scan(f"{top}/{name}", center=39.5) for top in (folder, "s3://parts/files")
        )
        found = distct.reconstruct(there, "fbp", output="s3://parts/v.zarr", overwrite=True)
        xr.testing.assert_equal(found.load(), distct.reconstruct(here, "fbp"))
    assert sorted(bucket.ls("parts")) == ["parts/files", "parts/v.zarr"]


def test_a_url_with_a_password_is_refused_without_showing_it():
    with pytest.raises(distct.DistctError, match="password") as refusal:
        distct.open_scan(f"ftp://me:{SECRET}@127.0.0.1/scan.zarr")
    assert SECRET not in str(refusal.value)


def small_scan(rows=40):
    return distct.make_scan(stack_of(parallel(12), rows), parallel(12))


@pytest.mark.extra
def test_a_path_is_never_a_pattern(bucket, tmp_path):
    for top in ("s3://parts", tmp_path):
        expected = distct.reconstruct(small_scan(), "fbp", output=f"{top}/part1.zarr").load()
        before = bucket.find("parts/part1.zarr"), sorted(tmp_path.glob("part1.zarr/**/*"))
        for name, overwrite in itertools.product(("part[1].zarr", "part*.zarr"), (False, True)):
            found = distct.reconstruct(
                small_scan(3), "fbp", output=f"{top}/{name}", overwrite=overwrite
            )
            xr.testing.assert_equal(found.load(), distct.reconstruct(small_scan(3), "fbp"))
        assert (bucket.find("parts/part1.zarr"), sorted(tmp_path.glob("part1.zarr/**/*"))) == before
        assert_same_volume(f"{top}/part1.zarr", expected)


def test_a_store_that_changed_is_not_read_from_an_old_listing(bucket):
    output = "s3://parts/v.zarr"
    assert "residual" not in distct.reconstruct(small_scan(2), "fbp", output=output)
    assert "residual" in distct.reconstruct(small_scan(2), "sbir", output=output, overwrite=True)


def test_only_one_of_two_runs_creates_the_lock(bucket, monkeypatch):
    def find_none(*_):
        raise FileNotFoundError

    monkeypatch.setattr(lock, "_require_abandoned", find_none)
    with lock.locked("s3://parts/v.zarr"):
        first = bucket.cat("parts/v.zarr.lock")
        with (
            pytest.raises(distct.DistctError, match="Another run"),
            lock.locked("s3://parts/v.zarr"),
        ):
            pass
        assert bucket.cat("parts/v.zarr.lock") == first


def test_the_lock_beats_again_after_an_outage(bucket, cable, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.3)
    output = "s3://parts/v.zarr"
    with warnings.catch_warnings(record=True) as said, lock.locked(output):
        warnings.simplefilter("always", distct.DistctWarning)
        cable.plugged = False
        wait_until(lambda: any("out of reach" in str(one.message) for one in said))
        cable.plugged = True
        touched = bucket.modified("parts/v.zarr.lock")
        wait_until(lambda: bucket.modified("parts/v.zarr.lock") != touched)


@pytest.mark.filterwarnings("ignore:.*out of reach")
@pytest.mark.parametrize("comes_back", [True, False])
def test_a_run_outlasts_an_outage_or_says_why_not(comes_back, bucket, cable, monkeypatch):
    class Unplugging(ThreadRunner):
        def run(self, tasks):
            for task in tasks:
                cable.plugged = task.index != 1
                yield from super().run([task])

    def plug_in():
        wait_until(lambda: cable.refused >= 6)
        cable.plugged = True

    monkeypatch.setattr(outages, "_LONGEST_PAUSE_SECONDS", 0.25)
    scan, output = small_scan(), "s3://parts/v.zarr"
    run = functools.partial(distct.reconstruct, scan, "fbp", output=output)
    if comes_back:
        threading.Thread(target=plug_in, daemon=True).start()
        run(client=Unplugging(threads=1))
        assert cable.refused >= 6
    else:
        monkeypatch.setattr(outages, "LONGEST_OUTAGE_SECONDS", 0)
        with pytest.raises(RunStoppedError, match="out of reach"):
            run(client=Unplugging(threads=1))
        cable.plugged = True
        assert slabs_done(output) == 1
        bucket.rm_file("parts/v.zarr.lock")  # Its holder, this process, is still alive.
        run()
    assert_same_volume(output, distct.reconstruct(scan, "fbp"))


def test_stores_open_on_a_web_server_without_listings_or_ranges(tmp_path, cli, client):
    class Bare(http.server.SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(404)

        def log_message(self, *_):
            pass

    scan = write_scan(tmp_path / "s.zarr", rows=20)
    expected = distct.reconstruct(scan, "sbir", output=tmp_path / "v.zarr")
    handler = functools.partial(Bare, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        top = f"http://127.0.0.1:{server.server_port}"
        served = distct.open_scan(f"{top}/s.zarr")
        xr.testing.assert_equal(served.compute(), scan.compute())
        found = distct.reconstruct(served, "sbir", client=client)
        xr.testing.assert_equal(found["mu"], expected["mu"].load())
        for command in (["info"], ["verify"], ["export", tmp_path / "slices"]):
            ran = cli(command[0], f"{top}/v.zarr", *command[1:])
            assert ran.status == 0, ran.err
        with pytest.raises(distct.DistctError, match="takes no writes"):
            distct.reconstruct(scan, "fbp", output=f"{top}/new.zarr")
        server.shutdown()
