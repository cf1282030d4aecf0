"""The manual's commands for TLS, and the files in deploy/."""

import datetime
import ipaddress
import os
import re
import sys
from pathlib import Path

import dask
import pytest
import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import distct
from tests.runtime.farm import assert_same_volume, wait_until, write_scan

ROOT = Path(__file__).parents[2]


def write_certificate(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    path.write_bytes(certificate.public_bytes(pem) + secret)
    return str(path)


@pytest.mark.extra
def test_the_manuals_tls_recipe_admits_only_a_client_with_a_certificate(farm, tmp_path):
    manual = (ROOT / "docs/clusters.md").read_text(encoding="utf-8").split("## Security")[1]
    recipe = re.search(r"(    export .*\n)(    .*\n)+", manual)[0]
    for theirs, ours in {
        "10.0.0.1": "127.0.0.1",
        "8786": str(farm.port),
        "127.0.0.1:8787": farm.dashboard,
        "/data/": f"{tmp_path}/",
    }.items():
        recipe = recipe.replace(theirs, ours)
    variables = dict(re.findall(r"export (\w+)=(.*)", recipe))
    scheduler, worker, command = (line.split() for line in recipe.splitlines()[len(variables) :])
    pem = Path(write_certificate(tmp_path / "ca.pem")).read_bytes()
    for name in ("scheduler", "worker", "client"):
        (tmp_path / f"{name}.pem").write_bytes(pem)
    scan = write_scan(tmp_path / "part", rows=2)

    started = farm.start(*scheduler, **variables)
    wait_until(lambda: "Scheduler at" in farm.said(started))
    farm.joined(farm.start(*worker, "--host", "127.0.0.1", **variables))
    no_certificate = {k: v for k, v in variables.items() if "CLIENT" not in k}
    plain = [word.replace("tls://", "tcp://") for word in command]
    for stranger in (farm.start(*command, **no_certificate), farm.start(*plain)):
        assert (stranger.wait(120), "TLS" in farm.said(stranger)) == (2, True), farm.said(stranger)
    assert not (tmp_path / "part.zarr").exists()
    run = farm.start(*command, **variables)
    assert run.wait(120) == 0, farm.said(run)
    assert_same_volume(tmp_path / "part.zarr", distct.reconstruct(scan))


def test_certificates_that_the_scheduler_ignores_are_warned_of(cli, scheduler, job, tmp_path):
    pem = write_certificate(tmp_path / "ca.pem")
    with dask.config.set({"distributed.comm.tls.ca-file": pem}):
        ran = cli("reconstruct", job[0], tmp_path / "v.zarr", "--scheduler", scheduler, "--dry-run")
    assert (ran.status, "admits anyone" in ran.err) == (0, True), ran.err


@pytest.mark.skipif(sys.platform != "linux", reason="The recipe's loopback interface is Linux's.")
def test_the_slurm_recipe_waits_as_long_as_it_is_told(farm, job, tmp_path):
    for name in ("sbatch", "scancel"):  # a queue in which no job ever starts
        (tmp_path / name).write_text("#!/bin/sh\necho 1\n")
        (tmp_path / name).chmod(0o755)
    paths = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT / "deploy")}
    run = farm.start("slurm", "--wait", "2s", "reconstruct", job[0], "v.zarr", **paths)
    assert (run.wait(120), "Waited 2 s" in farm.said(run)) == (1, True), farm.said(run)


def test_compose_builds_once_and_mounts_the_current_folder():
    services = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"].values()
    assert sum("build" in service for service in services) == 1
    assert {service["volumes"][0] for service in services} == {"${DISTCT_DATA:-${PWD}}:/data"}
