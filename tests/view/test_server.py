"""What the viewer's server reads, sends and refuses."""

import http.client
import json
import shutil
import signal
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest

from distct.io import zarr_files
from distct.io.store.access import header_of
from distct.view.viewer import planes
from distct.view.viewer.sources import StoredPlanes
from tests.view.volumes import Volume, block


def get(url, route, **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc)
    connection.request("GET", route, headers=headers)
    response = connection.getresponse()
    return response.status, response.read()


@pytest.fixture
def store(tmp_path):
    return Volume(tmp_path / "v.zarr", block()).write()


def test_the_command_listens_on_this_machine_alone_until_interrupted(store):
    command = [sys.executable, "-m", "distct", "view", store]
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as viewer:
        try:
            url = viewer.stdout.readline().strip()
            (listening,) = [one.laddr for one in viewer.net_connections() if one.status == "LISTEN"]
            assert (
                url
                == f"http://127.0.0.1:{listening.port}/"
                == f"http://{listening.ip}:{listening.port}/"
            )
            assert get(url, "/")[0] == 200
            viewer.send_signal(signal.SIGINT)
            assert viewer.wait(60) == 0
        finally:
            if viewer.poll() is None:
                viewer.kill()


def test_what_cannot_be_viewed_is_named(cli, store, tmp_path):
    assert "does not exist" in cli("view", tmp_path / "absent.zarr").err
    assert "is not a distct store" in cli("view", tmp_path).err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ran = cli("view", store, "--port", taken.getsockname()[1])
    assert (ran.status, "Can't listen on port" in ran.err) == (2, True)


def test_a_store_that_is_not_laid_out_is_waited_for(serve, store):
    (store / "records/checksum/zarr.json").unlink()
    assert json.loads(get(serve(store), "/state")[1]) == {"name": "v.zarr", "isRunning": False}


def test_nothing_but_the_volume_is_served(serve, store, tmp_path):
    (tmp_path / "notes.txt").write_text("private")
    url = serve(store)
    for route in ("/zarr.json", "/../notes.txt", "/%2e%2e/notes.txt", "/../server.py"):
        assert get(url, route)[0] == 404
    assert get(url, "/state", Host="elsewhere.example")[0] == 403
    assert get(url, "/state", Origin="http://elsewhere.example")[0] == 403
    identity = json.loads(get(url, "/state", Host="localhost:9000")[1])["id"]
    route = f"/slice?id={identity}&level=0&z="
    assert [get(url, route + z)[0] for z in ("0", "-1", "32", "..")] == [200, 400, 400, 400]

    shutil.move(store / "mu/c", tmp_path / "outside")
    (store / "mu/c").symlink_to(tmp_path / "outside")
    for asked in (f"{route}0", f"/flaws?id={identity}"):
        status, text = get(url, asked)
        assert (status, b"link out of the store" in text) == (409, True)


def test_side_planes_are_exact_and_the_overview_is_cheap(tmp_path, monkeypatch):
    mu = np.random.default_rng(0).random((21, 730, 730), np.float32)
    monkeypatch.setattr(planes, "OVERVIEW_BYTES", 2**19)
    monkeypatch.setattr(planes, "BLOCK_BYTES", 12 * mu[0].nbytes)
    volume = Volume(tmp_path / "v.zarr", mu)
    path, read, sizes = str(volume.write(0, 1, 2)), zarr_files._read, []
    volume.shards.forget(1)  # Its files are there, but nothing says that they are whole.
    opened = StoredPlanes(path, header_of(path))

    def counting(*arguments):
        sizes.append(len((content := read(*arguments)) or b""))
        return content

    def sides(y, x):
        return np.hstack(
            [opened.sides(opened.levels[0], k, y, x).reshape(2, -1, 730) for k in (0, 1)]
        )

    monkeypatch.setattr(zarr_files, "_read", counting)
    opened.sides(opened.levels[-1], 0, 5, 5)
    assert 0 < sum(sizes) <= planes.OVERVIEW_BYTES
    assert np.isnan(sides(729, 3)).all(axis=(0, 2)).tolist() == [8 <= z < 16 for z in range(21)]
    volume.write(1)
    opened.refresh()
    np.testing.assert_array_equal(sides(729, 3), [mu[:, 729], mu[:, :, 3]])
    sizes.clear()
    np.testing.assert_array_equal(sides(728, 4), [mu[:, 728], mu[:, :, 4]])
    assert not sizes
