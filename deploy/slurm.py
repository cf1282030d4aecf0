"""Run one distct command on workers that SLURM starts, and end them with it."""

import argparse
import os
import subprocess
import sys

from dask_jobqueue import SLURMCluster


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--interface", default="lo", help="the nodes' private network, such as ib0")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cores", type=int, default=8, help="of each job")
    parser.add_argument("--memory", default="16GB", help="of each job")
    parser.add_argument("--walltime", default="02:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--wait", default="24h", help="how long the jobs may stay in the queue")
    parser.add_argument("command", nargs=argparse.REMAINDER, help="such as: reconstruct IN OUT")
    given = parser.parse_args()

    with SLURMCluster(
        cores=given.cores,
        processes=1,  # Threads share one copy of the matrix.
        memory=given.memory,
        walltime=given.walltime,
        queue=given.queue,
        interface=given.interface,
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    ) as cluster:
        cluster.scale(jobs=given.jobs)
        command = [sys.executable, "-m", "distct", *given.command]
        environment = os.environ | {"DASK_DISTCT__WORKER_WAIT": given.wait}
        return subprocess.call(
            [*command, "--scheduler", cluster.scheduler_address], env=environment
        )


if __name__ == "__main__":
    sys.exit(main())
