"""Reconstruct every scan in a folder on one cluster: batch.py SCANS VOLUMES [SCHEDULER]"""

import sys
from pathlib import Path

from distributed import Client, LocalCluster

import distct


def main(scans: str, volumes: str, scheduler: str | None = None) -> int:
    failed = 0
    cluster = scheduler or LocalCluster(
        n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with Client(cluster) as client:
        for path in sorted(Path(scans).glob("[!.]*")):
            try:
                output = Path(volumes, f"{path.name}.zarr")
                volume = distct.reconstruct(distct.open_scan(path), output=output, client=client)
                print(f"{path.name}: {volume.attrs['choice']['reason']}")
            except distct.DistctError as error:
                failed += 1
                print(f"{path.name}: {error}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
