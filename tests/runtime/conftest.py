import pytest

import distct
from tests.runtime.farm import SLOW, Farm, write_scan


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    """A scan store of 20 slabs, and its undisturbed volume."""
    path = tmp_path_factory.mktemp("job") / "scan.zarr"
    return path, distct.reconstruct(write_scan(path), SLOW)


@pytest.fixture
def farm(tmp_path):
    with Farm(tmp_path) as started:
        yield started
