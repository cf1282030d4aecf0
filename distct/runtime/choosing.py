"""Choose the runner for a call from Python, without importing `distributed` if none is in use."""

import sys
from typing import Any

from distct.lazy import IMPORT_LOCK
from distct.runtime.runner import Runner, ThreadRunner


def runner_for(client: Any) -> Runner:
    """`client`, else the current Dask client, else threads in this process."""
    if isinstance(client, Runner):
        return client
    if client is None and "distributed" not in sys.modules:
        return ThreadRunner()
    with IMPORT_LOCK:
        from distct.runtime.dask_runner import DaskRunner, current_client

    client = current_client() if client is None else client
    return ThreadRunner() if client is None else DaskRunner(client)
